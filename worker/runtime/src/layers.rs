//! Tests that no two files of this crate depend on each other, directly or through others.
//!
//! Each file names what it uses as `crate::path::to::file::Item`, and a `mod.rs` only lists its files.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// The text of each file under a folder, by the path of its module.
fn read_modules(folder: &Path, prefix: &str, modules: &mut BTreeMap<String, String>) {
    for entry in folder.read_dir().unwrap() {
        let path = entry.unwrap().path();
        let module = format!("{prefix}::{}", path.file_stem().unwrap().to_str().unwrap());
        if path.is_dir() {
            read_modules(&path, &module, modules);
        } else {
            modules.insert(module, std::fs::read_to_string(path).unwrap());
        }
    }
}

#[test]
fn no_two_modules_depend_on_each_other() {
    let mut modules = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), "crate", &mut modules);
    modules.retain(|name, _| !["crate::lib", "crate::layers"].contains(&name.as_str()));

    let mut uses = BTreeMap::new();
    for (name, text) in &modules {
        let code = text.split("#[cfg(test)]").next().unwrap();
        assert!(!code.contains("super::"), "{name} uses `super::`; name the module from `crate::`");
        let mut used = BTreeSet::new();
        for (at, _) in code.match_indices("crate::") {
            let path = code[at..].split(|c: char| !c.is_alphanumeric() && c != '_' && c != ':').next().unwrap();
            let module = modules.keys().find(|module| format!("{path}::").starts_with(&format!("{module}::")));
            used.insert(module.unwrap_or_else(|| panic!("{name} uses {path}; name the file that defines it")));
        }
        uses.insert(name, used);
    }
    // What is left, once all that depends on nothing left has been taken away, is a cycle or depends on one.
    while let Some(&leaf) = uses.keys().find(|name| uses[*name].iter().all(|used| !uses.contains_key(used))) {
        uses.remove(leaf);
    }
    assert_eq!(uses, BTreeMap::new());
}
