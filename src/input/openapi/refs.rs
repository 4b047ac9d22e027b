//! Follows `$ref`s within the API folder. Nothing is ever fetched.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeSet, HashMap};
use std::rc::Rc;
use std::sync::Arc;

use elsa::FrozenMap;
use percent_encoding::percent_decode_str;

use super::Files;
use crate::base::fields::duplicate_key;
use crate::base::{Code, Diagnostic, Document, FileKey, Node, NodeId, Text, did_you_mean, limits, quoted, tree::yaml};

/// The other files that one API refers to, parsed.
pub type Documents = FrozenMap<String, Parsed>;

type Parsed = Rc<Result<Document, Diagnostic>>;

/// A cache of the files that earlier APIs referred to. The key is the address of a text, which its entry keeps alive.
#[derive(Default)]
pub struct Targets {
    parsed: RefCell<HashMap<*const Text, Parsed>>,
    bytes: Cell<usize>,
}

impl Targets {
    /// The cache is emptied when its texts exceed this size, since a parse tree takes several times as much memory.
    const MOST_BYTES: usize = 8 << 20;

    fn parse(&self, text: &Arc<Text>) -> Parsed {
        let mut parsed = self.parsed.borrow_mut();
        if !parsed.contains_key(&Arc::as_ptr(text)) {
            if self.bytes.get() > Targets::MOST_BYTES {
                parsed.clear();
                self.bytes.set(0);
            }
            self.bytes.set(self.bytes.get() + text.content.len());
        }
        let parse = || Rc::new(yaml::parse(text).map(|parsed| parsed.document));
        parsed.entry(Arc::as_ptr(text)).or_insert_with(parse).clone()
    }
}

pub struct Resolver<'a> {
    main: Node<'a>,
    others: &'a Documents,
    files: Files<'a>,
    targets: &'a Targets,
    /// The path of each document, by its root.
    paths: RefCell<HashMap<NodeId, String>>,
}

fn invalid(reference: Node<'_>, problem: &str, help: &str) -> Diagnostic {
    Diagnostic::error(Code::InvalidRef, &reference.span(), format!("{} {problem}", quoted(reference.name()))).help(help)
}

impl<'a> Resolver<'a> {
    pub fn new(path: &str, main: Node<'a>, others: &'a Documents, files: Files<'a>, targets: &'a Targets) -> Self {
        let paths = RefCell::new(HashMap::from([(main.id(), path.to_owned())]));
        Resolver { main, others, files, targets, paths }
    }

    /// `node`, then each node that its `$ref` leads on to.
    pub fn chain(&self, mut node: Node<'a>) -> Result<Vec<Node<'a>>, Diagnostic> {
        let mut chain = vec![node];
        let mut reference = node.get("$ref");
        while let Some(link) = reference {
            node = self.target(link)?;
            if chain.iter().any(|seen| seen.id() == node.id()) {
                return Err(invalid(link, "leads in a circle", "end the chain of references with a real value"));
            }
            if chain.len() > limits::NESTING {
                let message = format!("more than {} references in a row", limits::NESTING);
                return Err(Diagnostic::error(Code::LimitExceeded, &link.span(), message)
                    .help("refer to the last one directly"));
            }
            chain.push(node);
            reference = if node.is_map() { child(node, "$ref")? } else { None };
        }
        Ok(chain)
    }

    /// What `node` refers to, if that is in its own file, and otherwise `node`. So an API does not come to depend on
    /// the files of its schemas.
    pub fn within_file(&self, node: Node<'a>) -> Node<'a> {
        let follow = |node: &Node<'a>| self.target(node.get("$ref").filter(|link| link.name().starts_with("#/"))?).ok();
        std::iter::successors(Some(node), follow).take(limits::NESTING).last().unwrap_or(node)
    }

    /// What the text of `reference` points at.
    pub fn target(&self, reference: Node<'a>) -> Result<Node<'a>, Diagnostic> {
        let Some(text) = reference.scalar().map(str::trim) else {
            let diagnostic = Diagnostic::error(Code::InvalidRef, &reference.span(), "this reference is empty");
            return Err(diagnostic.help("put it in quotes: YAML reads a bare `#` as the start of a comment"));
        };
        let (file, pointer) = text.split_once('#').unwrap_or((text, ""));
        if !file.is_empty() {
            return self.walk(self.open(file, reference)?, pointer, reference);
        }
        // A path item in another file may use the API's own named endpoints.
        match self.walk(reference.root(), pointer, reference) {
            Err(_) if pointer.starts_with("/x-wso2-endpoints/") => self.walk(self.main, pointer, reference),
            found => found,
        }
    }

    fn open(&self, file: &str, reference: Node<'a>) -> Result<Node<'a>, Diagnostic> {
        let help = "hourgate fetches nothing: copy the target into the API folder, as a .yaml or .json file";
        let from = self.paths.borrow()[&reference.root().id()].clone();
        let path = relative_to(&from, file).ok_or_else(|| invalid(reference, "leads out of the API folder", help))?;
        if path == self.paths.borrow()[&self.main.id()] {
            return Ok(self.main);
        }
        let parsed = match self.others.get(&path) {
            Some(parsed) => parsed,
            None => {
                let text = (self.files)(&path)
                    .ok_or_else(|| invalid(reference, "names no YAML or JSON file in the API folder", help))?;
                self.others.insert(path.clone(), self.targets.parse(&text))
            }
        };
        let root = parsed.as_ref().map_err(Clone::clone)?.root();
        if root.is_null() {
            return Err(invalid(reference, "names an empty file", "restore that file, or remove this reference"));
        }
        self.paths.borrow_mut().insert(root.id(), path);
        Ok(root)
    }

    fn walk(&self, mut node: Node<'a>, pointer: &str, reference: Node<'a>) -> Result<Node<'a>, Diagnostic> {
        for step in percent_decode_str(pointer).decode_utf8_lossy().split('/').filter(|step| !step.is_empty()) {
            let step = step.replace("~1", "/").replace("~0", "~");
            node = child(node, &step)?.ok_or_else(|| {
                let advice = did_you_mean(&step, node.sorted_entries("").map(|(key, _)| key.name()).take(1000));
                let problem = format!("leads nowhere: there is no {}{advice}", quoted(&step));
                invalid(reference, &problem, "define it, or correct the name")
            })?;
        }
        Ok(node)
    }
}

/// One step of a JSON pointer, into a map, a list, or a list of one-key maps such as `x-wso2-endpoints`.
fn child<'a>(parent: Node<'a>, step: &str) -> Result<Option<Node<'a>>, Diagnostic> {
    let named = |name: &str| parent.sorted_entries(name).take_while(|(key, _)| key.name() == name).collect::<Vec<_>>();
    let mut found = named(step);
    if found.is_empty() && (step.starts_with("x-") || step.starts_with("X-")) {
        let extension = parent.sorted_entries("").find(|(key, _)| key.name().eq_ignore_ascii_case(step));
        found.extend(extension.into_iter().flat_map(|(key, _)| named(key.name())));
    }
    match found[..] {
        [(first, _), (second, _), ..] => Err(duplicate_key(second, first)),
        [(_, value)] => Ok(Some(value)),
        [] => Ok(step.parse().ok().and_then(|position: usize| parent.items().nth(position))),
    }
}

/// Drops the links at the start of a chain that are a `$ref` and nothing else.
pub fn without_bare_links<'c, 'a>(chain: &'c [Node<'a>]) -> &'c [Node<'a>] {
    let bare = chain[..chain.len() - 1].iter().take_while(|link| link.entries().len() == 1).count();
    &chain[bare..]
}

/// The other files that any `$ref` of the document at `path` names, whether or not routing follows it.
pub fn mentioned_files(path: &str, root: Node<'_>) -> Vec<FileKey> {
    let links = root.find_below(|key| key == "$ref").filter_map(|(_, link)| link.name().trim().split('#').next());
    let files: BTreeSet<&str> = links.filter(|file| !file.is_empty()).collect();
    files.into_iter().filter_map(|file| relative_to(path, file)).filter(|other| other != path).map(Into::into).collect()
}

/// Resolves the percent-encoded `target` against the path `file`. Returns `None` if it leads out of the API folder.
fn relative_to(file: &str, target: &str) -> Option<String> {
    let target = percent_decode_str(target).decode_utf8_lossy();
    if target.starts_with('/') || target.contains(':') {
        return None;
    }
    let mut parts: Vec<&str> = file.split('/').collect();
    parts.pop();
    for part in target.split(['/', '\\']) {
        match part {
            "" | "." => {}
            ".." => _ = parts.pop()?,
            _ => parts.push(part),
        }
    }
    Some(parts.join("/"))
}
