//! Sorts a long list of routes by the literal text that their paths start with.

use super::Row;

/// The length of the common prefix, in bytes.
pub fn shared_length(a: &str, b: &str) -> usize {
    a.bytes().zip(b.bytes()).take_while(|(a, b)| a == b).count()
}

/// Path prefixes, each with the rows that a request under it could match, in order. Rows stay together while there are
/// no more than `longest_list`.
///
/// Envoy takes the longest prefix and never falls back to a shorter one, so a leaf repeats the rows
/// with shorter prefixes. A group gets a leaf only if it outnumbers those rows, which bounds the repeats.
pub fn leaves<'a>(rows: &[&Row<'a>], longest_list: usize) -> Vec<(&'a str, Vec<usize>)> {
    let fixed = rows.iter().map(|row| row.path.fixed_prefix());
    let prefixes: Vec<&str> = fixed.map(|prefix| if prefix.is_empty() { "/" } else { prefix }).collect();
    let mut by_prefix: Vec<usize> = (0..rows.len()).collect();
    by_prefix.sort_by_key(|&row| prefixes[row]);
    let mut leaves = Vec::new();
    let mut pending: Vec<(&str, &[usize], Vec<usize>)> = vec![("/", &by_prefix, Vec::new())];
    while let Some((key, own, mut members)) = pending.pop() {
        let (here, deeper) = own.split_at(own.partition_point(|&row| prefixes[row].len() == key.len()));
        members.extend(here);
        let open_ended = members.iter().filter(|&&row| !rows[row].path.is_exact()).count();
        let mut kept: Vec<usize> = Vec::new();
        for group in deeper.chunk_by(|&a, &b| prefixes[a].as_bytes()[key.len()] == prefixes[b].as_bytes()[key.len()]) {
            if members.len() + deeper.len() <= longest_list || group.len() < open_ended {
                kept.extend(group);
                continue;
            }
            let (first, last) = (prefixes[group[0]], prefixes[group[group.len() - 1]]);
            let longer = &first[..shared_length(first, last)];
            let reaches = |&row: &usize| !rows[row].path.is_exact() || longer.strip_suffix('/') == Some(prefixes[row]);
            pending.push((longer, group, members.iter().copied().filter(reaches).collect()));
        }
        members.extend(kept);
        members.sort_unstable();
        if !members.is_empty() {
            leaves.push((key, members));
        }
    }
    leaves
}
