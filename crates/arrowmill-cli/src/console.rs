//! All that is printed: data on standard output, and messages, masked, on standard error.
//!
//! Messages are never wrapped, and have colour only on a terminal, so they can be searched.

use std::io::{self, IsTerminal, Write};

use arrowmill::command_line::mask;
use arrowmill::{Error, ErrorKind, Excerpt, Result};
use miette::{GraphicalReportHandler, GraphicalTheme, LabeledSpan, NamedSource, miette};

const RED: u8 = 31;
const YELLOW: u8 = 33;
const CYAN: u8 = 36;

/// Where the job was described, which decides how its keys are named.
#[derive(Clone, Copy)]
pub enum Origin {
    Arguments,
    JobFile,
}

/// Writes to standard output. A reader that has gone away is no failure.
pub fn data(bytes: &[u8]) -> Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            Err(Error::failed(format!("standard output cannot be written: {error}")))
        }
        _ => Ok(()),
    }
}

/// Whether standard output is a pipe whose reader has gone away.
#[cfg(unix)]
pub async fn is_stdout_closed() -> bool {
    use std::os::fd::AsFd;
    use tokio::{io::Interest, net::unix::pipe::Sender};
    /// Only a pipe that is full, and so still has a reader, does not answer at once.
    const PATIENCE: std::time::Duration = std::time::Duration::from_millis(100);

    // The checked constructor would stop the pipe from blocking, for all who share it. A file
    // cannot be watched, and has no reader to lose.
    let pipe = io::stdout().as_fd().try_clone_to_owned().and_then(Sender::from_owned_fd_unchecked);
    let Ok(pipe) = pipe else { return false };
    let state = tokio::time::timeout(PATIENCE, pipe.ready(Interest::WRITABLE)).await;
    matches!(state, Ok(Ok(state)) if state.is_write_closed())
}

#[cfg(not(unix))]
pub async fn is_stdout_closed() -> bool {
    false
}

/// Writes a line to standard error, if that is still there.
pub fn say(text: &str) {
    let _ = io::stderr().write_all((mask(text) + "\n").as_bytes());
}

pub fn warning(text: &str) {
    say(&format!("{} {text}", label("warning:", YELLOW)));
}

pub fn error(error: &Error, origin: Origin) {
    error_of("", error, origin);
}

/// The error of one `task` among several.
pub fn error_of(task: &str, error: &Error, origin: Origin) {
    let parts = [task, &subject(error, origin), &error.place().to_string(), error.message()];
    let parts: Vec<_> = parts.into_iter().filter(|part| !part.is_empty()).collect();
    say(&format!("{} {}", label("error:", RED), parts.join(": ")));
    if let Some(snippet) = error.excerpt().and_then(snippet) {
        say(&snippet);
    }
    if let Some(help) = error.help() {
        say(&format!("{} {help}", label("help:", CYAN)));
    }
}

/// The part of the job that the error is about, unless an excerpt shows it.
fn subject(error: &Error, origin: Origin) -> String {
    match (origin, error.keys()) {
        _ if error.excerpt().is_some() => String::new(),
        (Origin::JobFile, keys) => keys.join("."),
        (Origin::Arguments, [section, _, option @ ..]) if error.kind() == ErrorKind::Invalid => {
            match (section.as_str(), option.join(".").as_str()) {
                (_, "" | "from" | "to") => String::new(),
                ("sources", option) => format!("-i {option}"),
                ("sinks", option) => format!("-o {option}"),
                _ => "--sql".to_owned(),
            }
        }
        (Origin::Arguments, _) => String::new(),
    }
}

/// The lines of the excerpt that are wrong, underlined.
fn snippet(Excerpt { name, text, range, .. }: &Excerpt) -> Option<String> {
    text.get(range.clone())?;
    let report = miette!(labels = vec![LabeledSpan::underline(range.clone())], "")
        .with_source_code(NamedSource::new(name, text.clone()));
    let theme = if has_colour() { GraphicalTheme::unicode() } else { GraphicalTheme::none() };
    let mut drawn = String::new();
    let handler = GraphicalReportHandler::new_themed(theme).with_context_lines(1);
    handler.render_report(&mut drawn, report.as_ref()).ok()?;
    // The first line is miette's own heading.
    Some(drawn.split_once('\n')?.1.trim_end().to_owned())
}

fn label(text: &str, colour: u8) -> String {
    if has_colour() { format!("\x1b[1;{colour}m{text}\x1b[0m") } else { text.to_owned() }
}

fn has_colour() -> bool {
    io::stderr().is_terminal()
        && std::env::var_os("NO_COLOR").is_none_or(|value| value.is_empty())
        && std::env::var_os("TERM").is_none_or(|terminal| terminal != "dumb")
}
