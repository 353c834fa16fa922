// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The daemon's modules import each other in one direction, and a type's name says which one it is.

use std::collections::{BTreeMap, BTreeSet};

use testbed::host;

const CRATES: [&str; 6] = [
    "vhost-binder",
    "crates/binder-core",
    "crates/virtio-binder-agent",
    "crates/virtio-binder-bridge",
    "crates/virtio-binder-client",
    "crates/virtio-binder-protocol",
];

/// The parts of a module's path.
type Module = Vec<String>;

/// The text of each of a crate's files.
fn modules(package: &str) -> BTreeMap<Module, String> {
    let source = host::repository().join(package).join("src");
    let mut modules = BTreeMap::new();
    for file in host::walk(&source).unwrap() {
        let path = file.strip_prefix(&source).unwrap().to_str().unwrap();
        if let Some(path) = path.strip_suffix(".rs") {
            let module = path.split('/').filter(|part| *part != "mod").map(String::from).collect();
            modules.insert(module, std::fs::read_to_string(&file).unwrap());
        }
    }
    modules
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| !word.is_empty())
}

/// The types that a file defines. Those in `records!` exist elsewhere, and an indented `type` is an
/// associated one.
fn types(text: &str) -> Vec<&str> {
    let (mut names, mut is_in_records) = (Vec::new(), false);
    for line in text.lines().filter(|line| !line.trim_start().starts_with("//")) {
        is_in_records = line.ends_with("records! {") || (is_in_records && line != "}");
        let mut words = words(line).skip_while(|word| ["pub", "super", "crate"].contains(word));
        let defines = match words.next() {
            Some("struct" | "enum" | "trait" | "union") => !is_in_records,
            Some("type") => !line.starts_with(' '),
            _ => false,
        };
        names.extend(words.next().filter(|name| defines && name.starts_with(char::is_uppercase)));
    }
    names
}

/// The whole path of each name that a module imports from its own crate, other than from its children.
fn imports(module: &Module, text: &str) -> Vec<Module> {
    let mut paths = Vec::new();
    for rest in text.split("\nuse ").skip(1) {
        let statement = rest.split(';').next().unwrap();
        let (prefix, names) =
            statement.split_once('{').or(statement.rsplit_once("::")).unwrap_or_default();
        let mut path = match words(prefix).next() {
            Some("crate") => Vec::new(),
            Some("super") => module[..module.len() - prefix.matches("super").count()].to_vec(),
            _ => continue,
        };
        path.extend(words(prefix).skip(1).filter(|word| *word != "super").map(String::from));
        paths.extend(words(names).map(|name| [&path[..], &[name.into()]].concat()));
    }
    paths
}

#[test]
fn each_layer_uses_only_those_below_it() {
    let modules = modules("vhost-binder");
    let table = modules[&vec!["lib".into()]].lines();
    let layers: Vec<&str> =
        table.filter_map(|line| line.strip_prefix("//! | `")?.split('`').next()).collect();
    let mut imports = 0;
    for (module, text) in &modules {
        if ["lib", "main", "fuzzing"].contains(&&*module[0]) {
            continue;
        }
        let level = layers.iter().position(|layer| *layer == module[0]).expect(&module[0]);
        for rest in text.split("crate::").skip(1) {
            let used = words(rest).next().unwrap();
            assert!(layers[level..].contains(&used), "{} uses {used:?}", module.join("::"));
            imports += 1;
        }
    }
    assert!(imports > layers.len());
}

/// A `mod.rs` and its own children are one unit here, since a child adds methods to its parent's type.
#[test]
fn no_two_files_of_the_daemon_import_each_other() {
    let modules = modules("vhost-binder");
    let homes: BTreeMap<&str, &Module> = (modules.iter())
        .flat_map(|(module, text)| types(text).into_iter().map(move |name| (name, module)))
        .collect();
    let mut edges = BTreeSet::new();
    for (module, text) in &modules {
        for path in imports(module, text) {
            // A type leads to the file that defines it, whichever `mod.rs` has passed it on.
            let home = homes.get(&**path.last().unwrap()).copied();
            let named = modules.keys().rfind(|module| path.starts_with(module));
            edges.extend(home.or(named).map(|used| (module, used)));
        }
    }
    assert!(edges.len() > modules.len());
    for &(one, other) in &edges {
        assert!(
            one.starts_with(other) || other.starts_with(one) || !edges.contains(&(other, one)),
            "{} and {} import each other",
            one.join("::"),
            other.join("::")
        );
    }
}

#[test]
fn no_type_name_is_defined_twice_in_a_crate() {
    for package in CRATES {
        let (modules, mut homes) = (modules(package), BTreeMap::new());
        for (module, text) in &modules {
            for name in types(text) {
                let other = homes.insert(name, module.join("::"));
                assert_eq!(other, None, "{package} has another {name} in {}", module.join("::"));
            }
        }
        assert!(!homes.is_empty(), "{package} has no types");
    }
}
