//! No two modules that stand side by side import from each other, directly or by way of others.
//!
//! A folder counts as one module toward those beside it. A name that a folder re-exports counts as from where it is defined.
#![allow(clippy::unwrap_used, reason = "helpers of tests")]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use syn::UseTree;
use syn::visit::{self, Visit};

/// A path, as in `["peer", "io"]`.
type Names = Vec<String>;

/// The paths that one file names.
#[derive(Default)]
struct Imports(Vec<Names>);

impl Imports {
    fn add(&mut self, before: &[String], tree: &UseTree) {
        let with = |name: &syn::Ident| [before, &[name.to_string()]].concat();
        match tree {
            UseTree::Path(path) => self.add(&with(&path.ident), &path.tree),
            UseTree::Name(name) => self.0.push(with(&name.ident)),
            UseTree::Rename(rename) => self.0.push(with(&rename.ident)),
            UseTree::Glob(_) => self.0.push(before.to_vec()),
            UseTree::Group(group) => group.items.iter().for_each(|tree| self.add(before, tree)),
        }
    }
}

impl Visit<'_> for Imports {
    fn visit_item_use(&mut self, item: &syn::ItemUse) {
        self.add(&[], &item.tree);
    }

    fn visit_path(&mut self, path: &syn::Path) {
        if path.segments.len() > 1 {
            self.0.push(path.segments.iter().map(|segment| segment.ident.to_string()).collect());
        }
        visit::visit_path(self, path);
    }

    /// Only tests are modules within a file.
    fn visit_item_mod(&mut self, _: &syn::ItemMod) {}

    fn visit_visibility(&mut self, _: &syn::Visibility) {}
}

#[derive(Default)]
struct Modules(BTreeMap<Names, Imports>);

impl Modules {
    fn read(&mut self, folder: &Path, parent: &[String]) {
        for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
            let name = path.file_stem().unwrap().to_string_lossy().into_owned();
            let module =
                if name == "mod" || name == "lib" { parent.to_vec() } else { [parent, &[name]].concat() };
            if module.last().is_some_and(|name| name == "tests" || name == "scenarios") {
                continue;
            } else if path.is_dir() {
                self.read(&path, &module);
            } else if path.extension().is_some_and(|extension| extension == "rs") {
                self.add(module, &std::fs::read_to_string(path).unwrap());
            }
        }
    }

    fn add(&mut self, module: Names, source: &str) {
        self.0.entry(module).or_default().visit_file(&syn::parse_file(source).unwrap());
    }

    /// The module that defines what `path` names in `from`.
    fn resolve(&self, from: &[String], path: &[String]) -> Names {
        let mut module = from.to_vec();
        for name in path {
            let child = [&module[..], std::slice::from_ref(name)].concat();
            match name.as_str() {
                "crate" => module.clear(),
                "super" => drop(module.pop()),
                _ if self.0.contains_key(&child) => module = child,
                _ => {
                    let source = self.0[&module].0.iter().find(|it| it.last() == Some(name));
                    return source
                        .filter(|_| module != from)
                        .map_or(module.clone(), |it| self.resolve(&module, it));
                }
            }
        }
        module
    }

    fn in_cycles(&self) -> Vec<String> {
        let mut edges = BTreeSet::new();
        for (from, Imports(paths)) in &self.0 {
            for to in paths.iter().map(|path| self.resolve(from, path)) {
                let fork = from.iter().zip(&to).position(|(ours, theirs)| ours != theirs);
                edges.extend(fork.map(|fork| (from[..=fork].join("::"), to[..=fork].join("::"))));
            }
        }
        // An import from a module that imports nothing is in no cycle.
        loop {
            let (importers, before) =
                (BTreeSet::from_iter(edges.iter().map(|(from, _)| from.clone())), edges.len());
            edges.retain(|(_, to)| importers.contains(to));
            if edges.len() == before {
                return edges.into_iter().map(|(from, to)| format!("{from} uses {to}")).collect();
            }
        }
    }
}

#[test]
fn there_is_no_import_cycle() {
    let mut modules = Modules::default();
    modules.read(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &[]);
    assert_eq!(modules.in_cycles(), [""; 0]);

    modules.add(vec!["peer".into(), "io".into(), "clock".into()], "use crate::peer::Peer;");
    assert!(modules.in_cycles().contains(&"peer::io uses peer::machine".to_owned()));
}
