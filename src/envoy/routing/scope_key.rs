//! How a listener finds a request's first [`scope`].

use super::{matching, scope};
use crate::envoy::pb::hcm::scoped_routes::ScopeKeyBuilder;
use crate::envoy::pb::hcm::scoped_routes::scope_key_builder::{FragmentBuilder, fragment_builder};
use crate::envoy::redactor::Redactor;
use crate::input::config::{Prefix, SharedPrefixes};

fn padding(named: &SharedPrefixes, prefix: Option<&Prefix>) -> String {
    scope::PADDING.repeat(named.depth() - prefix.map_or(0, Prefix::depth))
}

/// The format string of [`scope::HEADER`]. A prefix has no character that needs escaping there.
pub fn format(named: &SharedPrefixes, redactor: &Redactor) -> String {
    const PATH: &str = "%PATH(NQ:PATH)%";
    if named.is_empty() {
        return PATH.into();
    }
    let choice = |prefix: &Prefix| {
        let text = redactor.prefix(prefix);
        let test = if text.contains("{}") {
            format!("matches('{}')", matching::under(&text))
        } else {
            format!("startsWith('{text}/')")
        };
        format!("request.url_path.{test} ? '{}' : ", padding(named, Some(prefix)))
    };
    format!("%CEL({}'{}')%{PATH}", named.iter().map(choice).collect::<String>(), padding(named, None))
}

/// The value of [`scope::HEADER`] for a normalised path.
#[expect(clippy::disallowed_methods, reason = "the segments are only compared")]
pub fn value_for(path: &str, named: &SharedPrefixes) -> String {
    let segments: Vec<&str> = path.split('/').skip(1).collect();
    let is_under = |prefix: &&Prefix| {
        let matches = |(wanted, own): (Option<&str>, &&str)| wanted.map_or(!own.is_empty(), |wanted| wanted == *own);
        segments.len() > prefix.depth() && prefix.segments().zip(&segments).all(matches)
    };
    padding(named, named.iter().find(is_under)) + path
}

pub fn builder(named: &SharedPrefixes) -> ScopeKeyBuilder {
    let segment = fragment_builder::HeaderValueExtractor {
        name: scope::HEADER.into(),
        element_separator: "/".into(),
        extract_type: Some(fragment_builder::header_value_extractor::ExtractType::Index(named.depth() as u32 + 1)),
    };
    let fragments = vec![FragmentBuilder { r#type: Some(fragment_builder::Type::HeaderValueExtractor(segment)) }];
    ScopeKeyBuilder { fragments }
}
