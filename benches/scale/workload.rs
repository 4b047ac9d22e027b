//! Generated gateways, and one real one.

use crate::support::gateway::Plan;
use crate::support::{Site, api, corpus};

#[derive(Clone, Copy)]
pub struct Shape {
    pub apis: usize,
    pub routes: usize,
    /// What the base paths start with.
    pub prefix: &'static str,
    /// What stands between the base path and the rest of each path, instead. The base path is then the prefix alone.
    pub templates: &'static str,
    /// How many of the APIs, counted from the last, have the prefix.
    pub sharing: usize,
    /// Whether each operation sets a timeout, so that no two routes share a policy.
    pub has_operation_timeouts: bool,
}

pub const OWN_PREFIX: &str = "";
pub const SHARED_PREFIX: &str = "api/v1/";

/// The same number of routes in each.
pub const MANY_FILES: Shape = Shape::of(1000, OWN_PREFIX);
pub const ONE_FILE: Shape = Shape { routes: 10_000, ..Shape::of(1, OWN_PREFIX) };

impl Shape {
    pub const fn of(apis: usize, prefix: &'static str) -> Shape {
        Shape { apis, routes: 10, prefix, templates: "", sharing: usize::MAX, has_operation_timeouts: false }
    }

    /// With every path behind `/PREFIX` and then `templates`.
    pub const fn behind(self, prefix: &'static str, templates: &'static str) -> Shape {
        Shape { prefix, templates, ..self }
    }

    /// Every second one has a template, and the last is such a one.
    pub fn path(route: usize) -> String {
        format!("/things{route}{}", if route % 2 == 1 { "/{id}" } else { "" })
    }

    /// What the paths of one API start with, but for the first slash.
    pub fn base(self, number: usize) -> String {
        let prefix = if self.apis - number <= self.sharing { self.prefix } else { "" };
        format!("{prefix}{}service{number:05}", self.templates)
    }

    /// Each operation's API, method and whole path.
    pub fn operations(self) -> Vec<(usize, String, String)> {
        let of_api = |api| {
            (0..self.routes).map(move |route| (api, "GET".into(), format!("/{}{}", self.base(api), Shape::path(route))))
        };
        (0..self.apis).flat_map(of_api).collect()
    }

    pub fn target(self, number: usize, route: usize) -> String {
        target_for(&format!("/{}{}", self.base(number), Shape::path(route)))
    }

    pub fn last_target(self) -> String {
        self.target(self.apis - 1, self.routes - 1)
    }

    /// With no timeout of its own if `seconds` is 0.
    pub fn write(self, site: &Site, number: usize, seconds: u64) {
        let whole = self.base(number);
        let base = if self.templates.is_empty() { &whole } else { self.prefix.trim_end_matches('/') };
        let start = if self.templates.is_empty() { String::new() } else { format!("/{}", &whole[self.prefix.len()..]) };
        let operation = |route| {
            let responses = "      responses:\n        '200': {description: The thing}\n";
            let timeouts = if self.has_operation_timeouts { "      x-timeouts: {idle: 100}\n" } else { "" };
            format!("  {start}{}:\n    get:\n      summary: Gets a thing\n{timeouts}{responses}", Shape::path(route))
        };
        let paths: String = (0..self.routes).map(operation).collect();
        let rest = format!("  advanceEndpointConfig:\n    timeoutInMillis: {}\npaths:\n{paths}", seconds * 1000);
        site.write(&format!("apis/{number:05}.yaml"), &api(base, &rest));
    }

    pub fn fill(self, site: &Site) {
        (0..self.apis).for_each(|number| self.write(site, number, 0));
    }

    pub fn plan(self) -> Plan {
        let plan = Plan::new();
        self.fill(&plan.site);
        plan
    }
}

/// A request to a path, which its backend does not record.
pub fn target_for(path: &str) -> String {
    let segments: Vec<&str> = path.split('/').map(|each| if each.starts_with('{') { "7" } else { each }).collect();
    segments.join("/") + "?unrecorded"
}

/// Stripe's API file from the corpus, with `BACKEND` for its server, and open to all.
pub fn stripe() -> Option<String> {
    let text = std::fs::read_to_string(corpus()?.join("stripe/spec3.yaml")).unwrap();
    let text = text.replace("- url: https://api.stripe.com/", "- url: http://BACKEND/");
    let text = text.replace("\nsecurity:\n", "\nsecurity:\n- {}\n");
    Some(text.replace("- url: https://files.stripe.com/", "- url: http://BACKEND/"))
}

/// The key of `[router]` that names this prefix.
pub fn naming(prefix: &str) -> String {
    format!("sharedPrefixes = ['{prefix}']")
}

/// The next of a series in which no timeout follows itself.
pub fn next_timeout(last: &mut u64) -> u64 {
    *last = 10 + (*last + 1) % 40;
    *last
}
