//! Operations that the file does not declare: `extraOperations`, and the paths that selectors hide.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use crate::base::dialects::{ends_in_rest, outline};
use crate::base::{Code, Diagnostic, Report, Span, Spanned, quoted};
use crate::input::config::apis::selector::METHODS;
use crate::input::config::{Request, Selected};
use crate::input::openapi::{Level, Operation, SILENT};
use crate::model::ANY_METHOD;
use crate::model::policy::levels::Levels;

fn operation(method: &str, request: &Request, span: &Span, path_level: &Arc<Level>) -> Operation {
    Operation {
        method: Spanned { value: method.into(), span: span.clone() },
        id: None,
        path: Arc::new(Spanned { value: request.path.clone(), span: span.clone() }),
        path_level: path_level.clone(),
        level: SILENT.clone(),
        security: None,
    }
}

/// The operations of `extraOperations`. If the file declares an operation with the same outline, as `/files/{key}` is
/// to `/files/{key:path}`, the extra operation takes its settings and its id.
pub fn extra(api: &Levels<'_>, base_path: &str, report: &Report) -> Vec<Operation> {
    let Some(requests) = api.api_keys().find_map(|(_, keys)| keys.extra_operations.as_ref()) else { return Vec::new() };
    let mut paths: HashMap<String, Vec<&Operation>> = HashMap::new();
    for declared in &api.inputs.spec.operations {
        paths.entry(outline(&declared.path.value)).or_default().push(declared);
    }
    let has_base_path =
        |path: &str| !base_path.is_empty() && path.strip_prefix(base_path).is_some_and(|rest| rest.starts_with('/'));
    let repeats_base_path = paths.keys().any(|path| has_base_path(path));
    let mut operations = Vec::new();
    for Spanned { value: written, span } in requests {
        let Some((path, _)) = api.inputs.environment.substitute(&written.path.as_str().into(), span, report) else {
            continue;
        };
        let request = &Request { path: path.expose().into(), ..written.clone() };
        if has_base_path(&request.path) && !repeats_base_path {
            let routed = quoted(&format!("{base_path}{}", request.path));
            let message = format!("the base path comes before this, so it routes {routed}");
            report.add(Diagnostic::warning(Code::InvalidPath, span, message).help("leave the base path out"));
        }
        let alike = paths.get(&outline(&request.path)).map_or(&[][..], Vec::as_slice);
        let methods =
            request.method.clone().map_or_else(|| METHODS.map(str::to_ascii_uppercase).into(), |method| vec![method]);
        for method in methods {
            let mut added = operation(&method, request, span, alike.first().map_or(&SILENT, |alike| &alike.path_level));
            if let Some(same) = alike.iter().find(|alike| *alike.method.value == method) {
                (added.id, added.level, added.security) = (same.id.clone(), same.level.clone(), same.security.clone());
            }
            operations.push(added);
        }
    }
    operations
}

/// The outlines of the [`extra`] operations that end in a template for the rest of the path.
pub fn long_paths(extra: &[Operation]) -> HashSet<String> {
    let paths = extra.iter().map(|operation| &operation.path.value);
    paths.filter(|path| ends_in_rest(path)).map(|path| outline(path)).collect()
}

/// An operation for each selector with `expose = false`, so that no wildcard serves a hidden path that the file omits.
pub fn hiding(api: &Levels<'_>) -> Vec<Operation> {
    let selectors = api.inputs.table.iter().flat_map(|table| table.operations.values());
    let hide = |selected: &Selected| {
        let request = selected.request.as_ref()?;
        Some(operation(request.method.as_deref().unwrap_or(ANY_METHOD), request, &selected.span, &SILENT))
    };
    selectors.filter(|selected| selected.routes.may_hide()).filter_map(hide).collect()
}
