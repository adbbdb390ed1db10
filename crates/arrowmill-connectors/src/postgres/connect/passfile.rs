//! libpq's password file: lines of `host:port:database:user:password`.

use std::path::PathBuf;

use arrowmill_core::Secret;

use super::settings::{Endpoint, Settings};

/// The password for one server. The error says why a file that is there was not read.
pub(super) fn password(settings: &Settings, endpoint: &Endpoint) -> Result<Option<Secret>, String> {
    if let Some(password) = settings.get("password") {
        return Ok(Some(password.into()));
    }
    let path = settings.get("passfile").map(PathBuf::from).or_else(|| settings.in_home(".pgpass"));
    let Some(path) = path.filter(|path| path.is_file()) else { return Ok(None) };
    let unread = |why: String| format!("The password file {} was not read: {why}.", path.display());
    #[cfg(unix)]
    if path.metadata().is_ok_and(|file| std::os::unix::fs::MetadataExt::mode(&file) & 0o077 != 0) {
        return Err(unread("others have access to it, and its mode must be 0600".to_owned()));
    }
    let text = std::fs::read_to_string(&path).map_err(|error| unread(error.to_string()))?;
    let wanted = [
        if endpoint.is_default_socket() { "localhost" } else { &endpoint.host },
        &endpoint.port.to_string(),
        settings.database().unwrap_or_default(),
        settings.user().unwrap_or_default(),
    ];
    Ok(find(&text, wanted).map(Secret::from))
}

fn find(text: &str, wanted: [&str; 4]) -> Option<String> {
    text.lines().filter(|line| !line.starts_with('#')).find_map(|mut line| {
        for wanted in wanted {
            let is_any = line.starts_with("*:");
            let (field, rest) = take_field(line);
            line = rest.filter(|_| is_any || field == wanted)?;
        }
        Some(take_field(line).0)
    })
}

/// The first field without its escapes, and what follows its colon.
fn take_field(line: &str) -> (String, Option<&str>) {
    let mut field = String::new();
    let mut chars = line.chars();
    while let Some(next) = chars.next() {
        match next {
            ':' => return (field, Some(chars.as_str())),
            '\\' => field.push(chars.next().unwrap_or('\\')),
            other => field.push(other),
        }
    }
    (field, None)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_matching_line_wins() {
        let text =
            "#*:*:*:*:no\nh:1:db\nh:2:*:*:no\n\\*:*:*:*:no\n*:1:d\\:b:*:a\\:b\\\\\r\n*:*:*:*:z";
        assert_eq!(find(text, ["h", "1", "d:b", "u"]).unwrap(), "a:b\\");
        assert_eq!(find(text, ["h", "1", "db", "u"]).unwrap(), "z");
        assert_eq!(find("h:1:db:other:x", ["h", "1", "db", "u"]), None);
    }
}
