//! The `claims` filter: no caller can send a header in which the gateway tells backends who is calling.

use std::collections::BTreeSet;

use envoy_types::pb::envoy::config::common::mutation_rules::v3::header_mutation::Action;
use envoy_types::pb::envoy::extensions::filters::http::header_mutation::v3::HeaderMutation;

use super::CHECKED;
use crate::config::security::{CLIENT_ID, Trust};
use crate::envoy::filter::{Filter, FilterConfig, header_edits};
use crate::envoy::matching::in_any_hyphenation;
use crate::envoy::proto::remove_matching;

const FILTER: &str = "claims";
/// A name with more hyphens has too many spellings to remove one by one.
const MOST_HYPHENS: usize = 4;

pub fn filter() -> Filter {
    Filter { is_dormant: false, ..Filter::discovered::<HeaderMutation>(FILTER) }
}

pub fn config(trust: &Trust) -> FilterConfig {
    let of_claims = trust.issuers.iter().flat_map(|issuer| &issuer.forward_claims).map(|(_, header)| &**header);
    let vouched: BTreeSet<&str> = of_claims.chain([CLIENT_ID]).filter(|_| trust.rules.enforces()).collect();
    let removals = vouched.into_iter().flat_map(removals).chain([Action::Remove(CHECKED.0.into())]);
    FilterConfig::new(FILTER, || header_edits(removals, []))
}

/// To a backend behind CGI or WSGI, `x_user` is `x-user`.
fn removals(header: &str) -> Vec<Action> {
    let words: Vec<&str> = header.split(['-', '_']).collect();
    if words.len() > MOST_HYPHENS + 1 {
        return vec![remove_matching(in_any_hyphenation(&words))];
    }
    let add = |starts: Vec<String>, word: &&str| {
        starts.iter().flat_map(|start| ['-', '_'].map(|dash| format!("{start}{dash}{word}"))).collect()
    };
    words[1..].iter().fold(vec![words[0].to_owned()], add).into_iter().map(Action::Remove).collect()
}
