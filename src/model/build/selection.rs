//! Which selectors of `[apis."file".operations]` match an operation, and a word on those that match none.

use std::cmp::Reverse;
use std::collections::{BTreeMap, HashSet};

use crate::base::diagnostic::{Code, Diagnostic, Report};
use crate::base::dialects::outline;
use crate::base::near_miss::suggestion;
use crate::input::config::apis::selector::Selector;
use crate::input::config::apis::table::{ApiSettings, Selected};
use crate::input::openapi::Operation;
use crate::model::HEAD;

/// Comparing a selector with every operation is slow, so only this many get the nearest named.
const MOST_HINTS: usize = 20;

pub struct Selection<'a> {
    selectors: &'a BTreeMap<Selector, Selected>,
    /// The outlines of all paths.
    declared: HashSet<String>,
    /// All paths, as they are written.
    written: HashSet<String>,
    used: HashSet<*const Selected>,
}

impl<'a> Selection<'a> {
    pub fn new<'o>(table: Option<&'a ApiSettings>, operations: impl Iterator<Item = &'o Operation>) -> Selection<'a> {
        static NONE: BTreeMap<Selector, Selected> = BTreeMap::new();
        let selectors = table.map_or(&NONE, |table| &table.operations);
        let written: HashSet<String> =
            operations.take_while(|_| !selectors.is_empty()).map(|each| each.path.value.clone()).collect();
        Selection {
            selectors,
            declared: written.iter().map(|path| outline(path)).collect(),
            written,
            used: HashSet::new(),
        }
    }

    /// The most specific first. `routed` is the operation's path with its templates spelled out.
    pub fn matching(&self, operation: &Operation, routed: &str) -> Vec<&'a Selected> {
        if self.selectors.is_empty() {
            return Vec::new();
        }
        let mut wanted: Vec<Selector> = operation.id.iter().map(|id| Selector::OperationId(id.to_string())).collect();
        let (as_written, as_routed) = (outline(&operation.path.value), outline(routed));
        for path in std::iter::once(&*as_written).chain((as_routed != as_written).then_some(&*as_routed)) {
            // As in routing, a trailing slash counts only where both paths are declared.
            let twin = path.strip_suffix('/').map_or_else(|| format!("{path}/"), str::to_owned);
            let exact = [Some(path), (!self.declared.contains(&twin)).then_some(&*twin)].into_iter().flatten();
            let prefixes = path.match_indices('/').map(|(at, _)| &path[..at]).chain([path]);
            for (outline, is_prefix) in exact.map(|path| (path, false)).chain(prefixes.map(|path| (path, true))) {
                let methods = [Some(operation.method.value.to_ascii_uppercase()), None];
                wanted.extend(methods.map(|method| Selector::Path { method, outline: outline.into(), is_prefix }));
            }
        }
        let mut found: Vec<_> = wanted.iter().filter_map(|wanted| self.selectors.get_key_value(wanted)).collect();
        // To grpc-gateway, `/v1/{name}` and `/v1/{name_1}` are different paths.
        let names_a_look_alike = |selected: &Selected| {
            let path = selected.request.as_ref().map(|request| &request.path);
            path.is_some_and(|path| {
                *path != operation.path.value && self.written.contains(path) && outline(path) == as_written
            })
        };
        found.retain(|(_, selected)| as_written == as_routed || !names_a_look_alike(selected));
        found.sort_by_key(|(selector, _)| (breadth(selector), *selector));
        found.dedup_by_key(|(selector, _)| *selector);
        found.into_iter().map(|(_, selected)| selected).collect()
    }

    pub fn note_used(&mut self, found: &[&Selected]) {
        self.used.extend(found.iter().map(|selected| std::ptr::from_ref(*selected)));
    }

    /// Those that match no operation.
    pub fn unused(&self) -> impl Iterator<Item = (&'a Selector, &'a Selected)> {
        self.selectors.iter().filter(|(_, selected)| !self.used.contains(&std::ptr::from_ref(*selected)))
    }
}

/// Lower is more specific.
fn breadth(selector: &Selector) -> Option<(Option<Reverse<usize>>, bool)> {
    let Selector::Path { method, outline, is_prefix } = selector else { return None };
    Some((is_prefix.then(|| Reverse(outline.matches('/').count())), method.is_none()))
}

/// `base_path` is the API's, as it may be shown.
pub fn report_unused(unused: &[(&Selector, &Selected)], operations: &[&Operation], base_path: &str, report: &Report) {
    for (number, (selector, selected)) in unused.iter().enumerate() {
        let consequence = match selected.routes.restricts() {
            true => "; a generator may have renamed what it protects, which is then exposed",
            false => ", so its settings do nothing",
        };
        let near = (number < MOST_HINTS).then(|| nearest(selector, operations, base_path)).flatten();
        let message = format!(
            "this selector matches no operation{consequence}{}",
            near.as_deref().map(suggestion).unwrap_or_default()
        );
        let help = "write a path as in the file, without the base path, and with /* for all under it; if the file leaves it out, add it to `extraOperations`";
        report.add(Diagnostic::warning(Code::UnusedSettings, &selected.span, message).help(help));
    }
}

/// An operation's id, or its method and path.
fn nearest(selector: &Selector, operations: &[&Operation], base_path: &str) -> Option<String> {
    let request = |operation: &Operation| format!("{} {}", operation.method.value, operation.path.value);
    let distance = |typed: &str, known: &str| {
        let [typed, known] = [typed, known].map(|text| text[..text.floor_char_boundary(120)].to_lowercase());
        strsim::osa_distance(&typed, &known)
    };
    let score = |operation: &&Operation| match selector {
        Selector::Path { method, outline: typed, is_prefix } => {
            let path = outline(&operation.path.value);
            let start = &path[..path.floor_char_boundary(typed.len())];
            let forms = [Some(&**typed), typed.strip_prefix(base_path)].into_iter().flatten();
            // It may lack its `/*`.
            let to_start = |typed: &str| {
                distance(typed, &start[..start.floor_char_boundary(typed.len())]) + if *is_prefix { 0 } else { 2 }
            };
            let is_other_method = method.as_ref().is_some_and(|method| **method != *operation.method.value);
            (forms.map(|typed| distance(typed, &path).min(to_start(typed))).min(), is_other_method, request(operation))
        }
        Selector::OperationId(typed) => {
            let names = operation.id.iter().map(ToString::to_string).chain([operation.path.value.clone()]);
            let (distance, name) = names.map(|name| (distance(typed, &name), name)).min().unzip();
            (distance, false, name.unwrap_or_default())
        }
    };
    // What is meant for a HEAD, such as opening it, must not go to the GET.
    let is_for_head = matches!(selector, Selector::Path { method: Some(method), .. } if **method == *HEAD);
    let candidates = operations.iter().take(5000).filter(|each| !is_for_head || *each.method.value == *HEAD);
    let (.., name) = candidates.map(score).min()?;
    // An id that is there belongs to a duplicate, which does not serve.
    Some(name).filter(|name| *selector != Selector::OperationId(name.clone()))
}
