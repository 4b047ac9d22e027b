//! The spellings of a header's name. To a backend behind CGI or WSGI, `x_user` is `x-user`, so a header that the
//! gateway sets or drops must not get past it with underscores.

use crate::envoy::proto::{HeaderEdit, matches_regex, remove_matching};
use crate::envoy::routing::matching::{escaped, regex};

const SEPARATORS: [char; 2] = ['-', '_'];
/// A name of more words has too many spellings to remove one by one.
const MOST_WORDS: usize = 5;

/// The name with a hyphen or an underscore between each two words. `None` if there are too many.
pub fn spellings(name: &str) -> Option<Vec<String>> {
    let words: Vec<&str> = name.split(SEPARATORS).collect();
    let add = |starts: Vec<String>, word: &&str| {
        starts.iter().flat_map(|start| SEPARATORS.map(|separator| format!("{start}{separator}{word}"))).collect()
    };
    (words.len() <= MOST_WORDS).then(|| words[1..].iter().fold(vec![words[0].to_owned()], add))
}

/// The [`spellings`] that have an underscore, other than the name itself.
pub fn underscore_spellings(name: &str) -> Option<Vec<String>> {
    let mut all = spellings(name)?;
    all.retain(|spelling| spelling.contains('_') && spelling != name);
    Some(all)
}

/// An expression for the [`spellings`].
pub fn in_any_spelling(name: &str) -> String {
    name.split(SEPARATORS).map(escaped).collect::<Vec<_>>().join("[-_]")
}

/// An expression for the spellings that have an underscore where the name has a hyphen. `None` if it has no hyphen.
pub fn with_underscores(name: &str) -> Option<String> {
    let first_at = |(at, _): (usize, &str)| format!("{}_{}", escaped(&name[..at]), in_any_spelling(&name[at + 1..]));
    let choices: Vec<String> = name.match_indices('-').map(first_at).collect();
    (!choices.is_empty()).then(|| format!("(?:{})", choices.join("|")))
}

/// An expression for every text but `texts`, which are ASCII. RE2 has no way to say "not".
pub fn other_than(texts: &[&str]) -> String {
    let mut firsts: Vec<char> = texts.iter().filter_map(|text| text.chars().next()).collect();
    firsts.sort_unstable();
    firsts.dedup();
    let listed: String = firsts.iter().map(|&first| format!(r"\x{:02x}", u32::from(first))).collect();
    let mut choices = vec![if firsts.is_empty() { r"\C+".into() } else { format!(r"[^{listed}]\C*") }];
    for first in firsts {
        let rests: Vec<&str> = texts.iter().filter_map(|text| text.strip_prefix(first)).collect();
        choices.push(escaped(&first.to_string()) + &other_than(&rests));
    }
    format!("(?:{}){}", choices.join("|"), if texts.contains(&"") { "" } else { "?" })
}

/// Removes each header whose whole name matches `expression`.
pub fn remove_all(expression: String) -> HeaderEdit {
    remove_matching(matches_regex(regex(expression, usize::MAX)))
}

/// Removes a request's [`underscore_spellings`] of a name.
pub fn remove_underscore_spellings(name: &str) -> Vec<HeaderEdit> {
    match underscore_spellings(name) {
        Some(all) => all.into_iter().map(HeaderEdit::Remove).collect(),
        None => with_underscores(name).map(remove_all).into_iter().collect(),
    }
}
