//! How a name that a user wrote finds the thing it means.

/// The position of `name` among `names`: an exact match, else the only match that ignores case.
pub fn find<'a>(name: &str, names: impl IntoIterator<Item = &'a str>) -> Option<usize> {
    let mut loose = Vec::new();
    for (index, candidate) in names.into_iter().enumerate() {
        if candidate == name {
            return Some(index);
        }
        if equal_ignoring_case(candidate, name) {
            loose.push(index);
        }
    }
    match loose[..] {
        [only] => Some(only),
        _ => None,
    }
}

/// For each of `names`, its position among `targets`. Exact matches come first; the rest match
/// ignoring case where that pairs one name with one target. No target is taken twice.
pub fn pair(names: &[&str], targets: &[&str]) -> Vec<Option<usize>> {
    use std::collections::HashMap;

    let mut free: HashMap<&str, usize> = targets.iter().copied().zip(0..).collect();
    let mut paired: Vec<_> = names.iter().map(|name| free.remove(name)).collect();
    let mut groups: HashMap<String, (Vec<usize>, Vec<usize>)> = HashMap::new();
    for (index, name) in names.iter().enumerate().filter(|(index, _)| paired[*index].is_none()) {
        groups.entry(name.to_lowercase()).or_default().0.push(index);
    }
    for (target, index) in free {
        groups.entry(target.to_lowercase()).or_default().1.push(index);
    }
    for (names, targets) in groups.into_values() {
        if let (&[name], &[target]) = (&names[..], &targets[..]) {
            paired[name] = Some(target);
        }
    }
    paired
}

/// Whether two names differ in letter case at most.
pub fn equal_ignoring_case(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
}

/// The next step for a name that is not among `names`: the nearest one, or else the choices.
pub fn suggest<'a>(name: &str, names: impl IntoIterator<Item = &'a str>) -> String {
    const CLOSE_ENOUGH: f64 = 0.75;
    const MOST_LISTED: usize = 20;

    let names: Vec<_> = names.into_iter().collect();
    let wanted = name.to_lowercase();
    let nearest = names
        .iter()
        .rev()
        .map(|candidate| (strsim::jaro_winkler(&wanted, &candidate.to_lowercase()), candidate))
        .max_by(|a, b| a.0.total_cmp(&b.0));
    match nearest {
        None => "There are none to choose from.".to_owned(),
        Some((likeness, nearest)) if likeness >= CLOSE_ENOUGH => {
            format!("Did you mean `{nearest}`?")
        }
        Some(_) if names.len() > MOST_LISTED => format!(
            "Choose from: {}, and {} more.",
            names[..MOST_LISTED].join(", "),
            names.len() - MOST_LISTED
        ),
        Some(_) => format!("Choose from: {}.", names.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_exact_match_wins_and_an_ambiguous_one_is_none() {
        assert_eq!(find("id", ["ID", "id"]), Some(1));
        assert_eq!(find("élan", ["x", "ÉLAN"]), Some(1));
        assert_eq!(find("id", ["ID", "Id"]), None);
    }

    #[test]
    fn no_target_is_taken_twice() {
        assert_eq!(pair(&["ID", "id", "City"], &["id", "city"]), [None, Some(0), Some(1)]);
        assert_eq!(pair(&["ID", "Id"], &["id"]), [None, None]);
    }

    #[test]
    fn suggests_the_nearest_name_or_lists_them() {
        assert_eq!(suggest("delimeter", ["quote", "delimiter"]), "Did you mean `delimiter`?");
        assert_eq!(suggest("zzz", ["a", "b"]), "Choose from: a, b.");
    }
}
