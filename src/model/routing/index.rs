//! Finds the routes of millions of paths, where [`lookup::find`] would try every route for each.

use foldhash::HashMap;

use super::lookup::{self, Located};
use super::path::{Ending, stays_raw};
use crate::model::{Api, routes_of};

/// A tree of path segments.
#[derive(Default)]
pub struct Index<'a> {
    literals: HashMap<&'a str, Index<'a>>,
    /// The child for every segment with a template or an escape.
    others: Option<Box<Index<'a>>>,
    /// The routes whose segments end here. The flag is set if reaching this node proves that those segments match.
    routes: Vec<(Located<'a>, bool)>,
}

impl<'a> Index<'a> {
    pub fn new(apis: impl Iterator<Item = &'a Api>) -> Index<'a> {
        let mut root = Index::default();
        for found @ (_, route) in routes_of(apis) {
            let node = route.id.path.segments_if_literal().fold(&mut root, |node, segment| match segment {
                Some(literal) => node.literals.entry(literal).or_default(),
                None => node.others.get_or_insert_default(),
            });
            node.routes.push((found, route.id.path.has_only_whole_segments()));
        }
        root
    }

    /// Fills `found` with the routes that match `path`, which has no query. Returns whether the normalised path ends
    /// in a slash.
    pub fn on_path(&self, path: &str, found: &mut Vec<Located<'a>>) -> bool {
        let is_normal =
            path.as_bytes().windows(2).all(|pair| stays_raw(pair[1]) && pair != b"/.") && path.starts_with('/');
        let normalised = (!is_normal).then(|| lookup::normalize(path));
        let normal = normalised.as_deref().unwrap_or(path);
        found.clear();
        if is_normal || lookup::refusal(path, normal).is_none() {
            self.collect(normal, normal, found);
        }
        normal.ends_with('/')
    }

    fn collect(&self, path: &str, rest: &str, found: &mut Vec<Located<'a>>) {
        let matches = |((_, route), is_proven): &&(Located<'_>, bool)| {
            (rest.len() <= 1 || route.id.path.ending == Ending::Rest) && (*is_proven || route.id.path.matches(path))
        };
        found.extend(self.routes.iter().filter(matches).map(|(route, _)| *route));
        let Some(rest) = rest.strip_prefix('/') else { return };
        let (segment, rest) = rest.split_at(rest.bytes().position(|byte| byte == b'/').unwrap_or(rest.len()));
        if let Some(child) = self.literals.get(segment) {
            child.collect(path, rest, found);
        }
        if let Some(child) = &self.others
            && !segment.is_empty()
        {
            child.collect(path, rest, found);
        }
    }
}
