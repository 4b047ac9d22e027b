//! A quick reading of an edit of config.toml that changes only some `[apis."file"]` tables, of perhaps thousands.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::apis::table;
use super::{Config, ProcessEnv};
use crate::base::diagnostic::Report;
use crate::base::text::Text;

/// Reads `text` without the tables that are as in `before`, and takes those from there, with their old positions. `None`
/// if the edit changes more, or has errors or slips: then all of it must be read.
pub fn parse(text: &Arc<Text>, before: &Config, env: &ProcessEnv) -> Option<Config> {
    let (old, new) = (&before.text.content, &text.content);
    // A line in such a string may look like a header.
    if [old, new].iter().any(|text| text.contains(r#"""""#) || text.contains("'''")) {
        return None;
    }
    let (old_sections, mut unchanged) = (sections(old)?, sections(new)?);
    unchanged.retain(|name, ranges| {
        let old_texts = old_sections.get(name).into_iter().flatten().map(|range| &old[range.clone()]);
        ranges.iter().map(|range| &new[range.clone()]).eq(old_texts)
    });
    if unchanged.is_empty() {
        return None;
    }
    let mut rest = new.clone().into_bytes();
    for range in unchanged.values().flatten() {
        rest[range.clone()].fill(b' ');
    }
    let report = Report::default();
    let mut config = super::parse_part(text, &String::from_utf8(rest).ok()?, env, &report)?;
    let is_plain =
        config.gateway_digest == before.gateway_digest && !report.finish().iter().any(|diagnostic| diagnostic.is_slip);
    let borrowed = before.apis.iter().filter(|(name, _)| unchanged.contains_key(name.as_str()));
    config.apis.append(&mut borrowed.map(|(name, table)| (name.clone(), table.clone())).collect());
    is_plain.then_some(config)
}

/// For each file, the stretches that start at one of its headers, and end at the next header. `None` if `apis` is
/// also written in another way.
fn sections(text: &str) -> Option<HashMap<&str, Vec<Range<usize>>>> {
    let lines = std::iter::once(0).chain(text.match_indices('\n').map(|(at, _)| at + 1));
    let headers: Vec<usize> = lines.filter(|&at| text[at..].trim_start_matches([' ', '\t']).starts_with('[')).collect();
    let names_apis = |line: &str| line.to_ascii_lowercase().contains(table::KEY);
    let mut sections: HashMap<&str, Vec<Range<usize>>> = HashMap::new();
    for (&start, &end) in headers.iter().zip(headers.iter().skip(1).chain([&text.len()])) {
        match file_of(&text[start..end]) {
            Some(name) => sections.entry(name).or_default().push(start..end),
            None if names_apis(text[start..end].lines().next()?) => return None,
            None => {}
        }
    }
    let mut top_level = text[..*headers.first()?].lines().filter(|line| !line.trim_start().starts_with('#'));
    (!top_level.any(names_apis)).then_some(sections)
}

/// Of a header that is written in the usual way.
fn file_of(section: &str) -> Option<&str> {
    let rest = section.trim_start().strip_prefix("[apis.")?;
    let name = match rest.split_at_checked(1)? {
        (quote @ ("\"" | "'"), rest) => rest.split_once(quote)?.0,
        _ => rest.split(['.', ']']).next()?,
    };
    Some(name).filter(|name| !name.contains(['\\', ' ']) && !name.starts_with("./") && !name.ends_with('/'))
}

#[test]
fn it_gives_what_a_whole_reading_does() {
    const PARTS: [&str; 14] = [
        "[apis.'a']\n",
        "  [apis.\"a\".operations.x]\n",
        "[apis.b]\n",
        "[apis.'b'.timeouts]\n",
        "[ apis.'c' ]\n",
        "[apis.'c'.retries]\n",
        "[apis.d]\n",
        "[apis]\n",
        "[router]\n",
        "retries = 1\n",
        "count = 2\n",
        "timeouts = 3\n",
        "e.retries = 4\n",
        "# [apis.b]\n",
    ];
    let (mut rng, env, mut quick_readings) = (fastrand::Rng::with_seed(1), ProcessEnv::new(), 0);
    let text = |parts: &[&str]| Text::new("", parts.concat(), crate::base::text::Origin::Config);
    let whole = |parts: &[&str]| super::parse(&text(parts), &env, &Report::default());
    let digests =
        |config: Config| config.apis.into_values().map(|table| (table.name.clone(), table.digest)).collect::<Vec<_>>();
    for _ in 0..3000 {
        let mut parts: Vec<&str> = (0..rng.usize(2..7)).map(|_| rng.choice(PARTS).unwrap()).collect();
        let Some(before) = whole(&parts) else { continue };
        let at = rng.usize(..parts.len());
        parts[at] = if rng.bool() { rng.choice(PARTS).unwrap() } else { "" };
        if let Some(quick) = parse(&text(&parts), &before, &env) {
            quick_readings += 1;
            assert_eq!(Some(digests(quick)), whole(&parts).map(digests), "{:?} to {parts:?}", before.text.content);
        }
    }
    assert!(quick_readings > 200, "{quick_readings}");
}
