//! Which selectors of `[apis."file".operations]` match an operation, and what becomes of those that match none.
//!
//! A selector that matches nothing is a warning. If the selector restricts, it is an error, since the operation that it
//! was meant for would be served without the restriction.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use crate::base::{Code, Diagnostic, Report, Span, Suspicion, dialects::outline, suggestion};
use crate::input::config::{Selected, Selector};
use crate::input::openapi::Operation;
use crate::model::{HEAD, Inputs};

/// Comparing a selector with every operation is slow, so only this many selectors get a suggestion.
const MOST_HINTS: usize = 20;
/// The most edits by which a selector may differ from an operation that it was meant for.
const LIKELY_DISTANCE: usize = 2;

/// The selectors of one API, and which of them have matched so far.
pub struct Selection<'a> {
    selectors: &'a BTreeMap<Selector, Selected>,
    /// The outlines of all paths.
    declared: HashSet<String>,
    /// All paths as they are written, each with its outline.
    written: HashMap<String, String>,
    has_prefixes: bool,
    used: HashSet<*const Selected>,
    /// The byte offsets of the selectors that hide some of the requests of a wider route, such as `/*`.
    hiding_part_of_route: HashSet<usize>,
    /// Selectors that also match the operations that they resemble.
    misspelt: &'a [Selector],
    /// The API's base path, as it may be shown.
    base_path: String,
}

impl<'a> Selection<'a> {
    pub fn new(inputs: &'a Inputs, operations: &[&Operation], base_path: &str, misspelt: &'a [Selector]) -> Self {
        static NONE: BTreeMap<Selector, Selected> = BTreeMap::new();
        let selectors = inputs.table.as_ref().map_or(&NONE, |table| &table.operations);
        let operations = if selectors.is_empty() { &[] } else { operations };
        let written: HashMap<_, _> =
            operations.iter().map(|it| (it.path.value.clone(), outline(&it.path.value))).collect();
        Selection {
            selectors,
            declared: written.values().cloned().collect(),
            written,
            has_prefixes: selectors.keys().any(|selector| matches!(selector, Selector::Path { is_prefix: true, .. })),
            used: HashSet::default(),
            hiding_part_of_route: HashSet::default(),
            misspelt: &misspelt[..misspelt.len().min(MOST_HINTS)],
            base_path: base_path.into(),
        }
    }

    /// The selectors that match, the most specific first. `routed` is the operation's path with its templates expanded.
    pub fn matching(&self, operation: &Operation, routed: &str) -> Vec<&'a Selected> {
        if self.selectors.is_empty() {
            return Vec::new();
        }
        let mut wanted: Vec<Selector> = operation.id.iter().map(|id| Selector::OperationId(id.to_string())).collect();
        let outline_of = |path: &str| self.written.get(path).cloned().unwrap_or_else(|| outline(path));
        let (as_written, as_routed) = (outline_of(&operation.path.value), outline_of(routed));
        for path in std::iter::once(&*as_written).chain((as_routed != as_written).then_some(&*as_routed)) {
            // As in routing, a trailing slash counts only where both paths are declared.
            let twin = path.strip_suffix('/').map_or_else(|| [path, "/"].concat(), str::to_owned);
            let exact = [Some(path), (!self.declared.contains(&twin)).then_some(&*twin)].into_iter().flatten();
            let prefixes = self.has_prefixes.then(|| path.match_indices('/').map(|(at, _)| &path[..at]).chain([path]));
            let prefixes = prefixes.into_iter().flatten();
            for (outline, is_prefix) in exact.map(|path| (path, false)).chain(prefixes.map(|path| (path, true))) {
                let methods = [Some(operation.method.value.to_ascii_uppercase()), None];
                wanted.extend(methods.map(|method| Selector::Path { method, outline: outline.into(), is_prefix }));
            }
        }
        let mut found: Vec<_> = wanted.iter().filter_map(|wanted| self.selectors.get_key_value(wanted)).collect();
        // To grpc-gateway, `/v1/{name}` and `/v1/{name_1}` are different paths.
        let names_a_look_alike = |selected: &Selected| {
            let path = selected.request.as_ref().map(|request| &request.path);
            path.is_some_and(|path| *path != operation.path.value && self.written.get(path) == Some(&as_written))
        };
        found.retain(|(_, selected)| as_written == as_routed || !names_a_look_alike(selected));
        let resembling = self.misspelt.iter().filter(|each| likeness(each, operation, &self.base_path).is_likely());
        found.extend(resembling.filter_map(|selector| self.selectors.get_key_value(selector)));
        found.sort_by_key(|(selector, _)| (breadth(selector), *selector));
        found.dedup_by_key(|(selector, _)| *selector);
        found.into_iter().map(|(_, selected)| selected).collect()
    }

    pub fn note_used(&mut self, found: &[&Selected]) {
        self.used.extend(found.iter().map(|selected| std::ptr::from_ref(*selected)));
    }

    /// Notes that the selector whose key is at `selector` hides some requests of a wider route.
    pub fn note_hiding_part_of_route(&mut self, selector: &Span) {
        self.hiding_part_of_route.insert(selector.range().start);
    }

    /// Reports the selectors that have matched none of `operations`, and returns those that are errors. An API that
    /// serves nothing has nothing to restrict.
    pub fn report_unmatched(
        &self,
        operations: &[&Operation],
        serves_something: bool,
        report: &Report,
    ) -> Vec<Selector> {
        let mut errors = Vec::new();
        let unmatched =
            self.selectors.iter().filter(|(_, selected)| !self.used.contains(&std::ptr::from_ref(*selected)));
        for (number, (selector, selected)) in unmatched.enumerate() {
            let nearest = if number < MOST_HINTS { nearest(selector, operations, &self.base_path) } else { None };
            let hides_something = self.hiding_part_of_route.contains(&selected.span.range().start)
                && !nearest.as_ref().is_some_and(Likeness::is_likely);
            let restricts = serves_something && selected.routes.restricts();
            let consequence = match (restricts, hides_something) {
                (true, true) => ", and only hides a part of a wider route",
                (true, false) => ", so what it was meant to restrict would be served without it",
                (false, _) => ", so its settings do nothing",
            };
            let advice = nearest.map(|nearest| suggestion(&nearest.name)).unwrap_or_default();
            let help = "mend or remove it: write a path as in the file, without the base path, and with /* for all \
                        under it; if the file leaves the operation out, add it to `extraOperations`";
            let message = format!("this selector matches no operation{consequence}{advice}");
            let name = selected.routes.table.as_deref().map_or("", String::as_str);
            let warning = Diagnostic::warning(Code::UnusedSettings, &selected.span, message)
                .help(help)
                .suspect(Suspicion::UnmatchedSelector(name.into()));
            if restricts && !hides_something {
                report.add_recoverable(warning.into_error());
                errors.push(selector.clone());
            } else {
                report.add(warning);
            }
        }
        errors
    }
}

/// A sort key by which the most specific selector comes first.
fn breadth(selector: &Selector) -> Option<(Option<Reverse<usize>>, bool)> {
    let Selector::Path { method, outline, is_prefix } = selector else { return None };
    Some((is_prefix.then(|| Reverse(outline.matches('/').count())), method.is_none()))
}

/// How near a selector is to an operation. The nearest sorts first.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Likeness {
    distance: usize,
    is_other_method: bool,
    /// The selector that would match: the operation's id, or its method and path.
    name: String,
    /// The length of what was typed.
    typed_bytes: usize,
}

impl Likeness {
    /// Whether the selector was likely meant for the operation. Any two short names are near each other.
    fn is_likely(&self) -> bool {
        self.distance <= LIKELY_DISTANCE && self.typed_bytes > 2 * self.distance && !self.is_other_method
    }
}

fn likeness(selector: &Selector, operation: &Operation, base_path: &str) -> Likeness {
    let normalise = |text: &str| text[..text.floor_char_boundary(120)].to_lowercase();
    let distance = |typed: &str, known: &str| strsim::osa_distance(&normalise(typed), &normalise(known));
    match selector {
        Selector::Path { method, outline: typed, is_prefix } => {
            let path = outline(&operation.path.value);
            // The selector may repeat the base path, or lack its `/*`.
            let to_path = |typed: &str| {
                let to_start = distance(typed, &path[..path.floor_char_boundary(typed.len())]);
                distance(typed, &path).min(if *is_prefix { to_start } else { to_start + LIKELY_DISTANCE })
            };
            Likeness {
                distance: to_path(typed).min(to_path(typed.strip_prefix(base_path).unwrap_or(typed))),
                is_other_method: method.as_ref().is_some_and(|method| **method != *operation.method.value),
                name: format!("{} {}", operation.method.value, operation.path.value),
                typed_bytes: typed.len(),
            }
        }
        Selector::OperationId(typed) => {
            let names = operation.id.iter().map(ToString::to_string).chain([operation.path.value.clone()]);
            let (distance, name) = names.map(|name| (distance(typed, &name), name)).min().unwrap_or_default();
            Likeness { distance, is_other_method: false, name, typed_bytes: typed.len() }
        }
    }
}

fn nearest(selector: &Selector, operations: &[&Operation], base_path: &str) -> Option<Likeness> {
    // A selector for HEAD, which may open the route, must never be pointed to the GET.
    let is_for_head = matches!(selector, Selector::Path { method: Some(method), .. } if **method == *HEAD);
    let candidates = operations.iter().take(5000).filter(|each| !is_for_head || *each.method.value == *HEAD);
    let nearest = candidates.map(|operation| likeness(selector, operation, base_path)).min()?;
    // An id that exists and did not match belongs to a duplicate operation, which does not serve.
    let is_duplicate = *selector == Selector::OperationId(nearest.name.clone());
    // To point a restriction at some unrelated operation would expose the one that it was meant for.
    (!is_duplicate && 2 * nearest.distance <= nearest.typed_bytes).then_some(nearest)
}
