// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The daemon's modules import each other in one direction.

use testbed::host;

#[test]
fn each_layer_uses_only_those_below_it() {
    let source = host::repository().join("vhost-binder/src");
    let root = std::fs::read_to_string(source.join("lib.rs")).unwrap();
    let layers: Vec<&str> =
        root.lines().filter_map(|line| line.strip_prefix("//! | `")?.split('`').next()).collect();
    let mut imports = 0;
    for file in host::walk(&source).unwrap() {
        let top = file.strip_prefix(&source).unwrap().iter().next().unwrap().to_str().unwrap();
        let name = top.trim_end_matches(".rs");
        if ["lib", "main", "fuzzing"].contains(&name) {
            continue;
        }
        let level = layers.iter().position(|layer| *layer == name).expect(name);
        for rest in std::fs::read_to_string(&file).unwrap().split("crate::").skip(1) {
            let used = rest
                .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
                .next()
                .unwrap();
            assert!(layers[level..].contains(&used), "{} uses {used:?}", file.display());
            imports += 1;
        }
    }
    assert!(imports > layers.len());
}
