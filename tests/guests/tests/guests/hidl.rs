// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A HIDL service that is shared between two guests, whose programs are written with libgbinder.

use std::path::{Path, PathBuf};

use anyhow::Result;
use testbed::{Arch, Archive, Bed, Driver, GuestSpec, Release, host};

use crate::bridge::{DIRECT, Drivers, places};
use crate::fixture::{Program, Vm, bed_with, share_shows, spec};

const OLD: &str = "demo.vehicle@2.0::IVehicle";
const NEW: &str = "demo.vehicle@2.1::IVehicle";

/// A tree with the program in `bin`. It needs Debian 13's libraries, which are in `hidl`.
fn build(arch: Arch) -> Result<PathBuf> {
    testbed::install(&[("clang", Some("clang"))])?;
    let packages = ["libgbinder-dev", "libglibutil-dev", "libglib2.0-dev", "libgcc-14-dev"];
    let unpack = |root: &Path| {
        Archive::of(Release::Trixie, arch)?.unpack_with_dependencies(&packages, root)?;
        // The linker's scripts count on the links that a whole system has.
        let link = |name: &str| std::os::unix::fs::symlink(format!("usr/{name}"), root.join(name));
        Ok(["lib", "lib64"].into_iter().try_for_each(link)?)
    };
    let name = format!("gbinder-sysroot-{}", arch.debian());
    let sysroot = host::cached(&name, "downloading libgbinder", unpack)?;
    let source = host::repository().join("tests/guests/data/hidl.c");
    let compile = |root: &Path| {
        let libraries = sysroot.join("usr/lib").join(arch.triplet());
        let loader =
            if arch.is_native() { "ld-linux-x86-64.so.2" } else { "ld-linux-aarch64.so.1" };
        ["bin", "hidl"].iter().try_for_each(|name| std::fs::create_dir(root.join(name)))?;
        let needed = "libc.so.6 libm.so.6 libatomic.so.1 libffi.so.8 libpcre2-8.so.0 libgbinder.so.1 \
                      libglibutil.so.1 libglib-2.0.so.0 libgobject-2.0.so.0";
        for name in needed.split_whitespace().chain([loader]) {
            std::fs::copy(libraries.join(name), root.join("hidl").join(name))?;
        }
        let mut clang = host::command("clang");
        clang.arg(format!("--target={}", arch.triplet())).arg("--sysroot").arg(&sysroot);
        clang.args(["-Wall", "-Wextra", "-Wno-unused-parameter", "-Werror"]);
        let headers =
            ["gbinder", "gutil", "glib-2.0"].map(|it| sysroot.join("usr/include").join(it));
        for directory in headers.iter().chain([&libraries.join("glib-2.0/include")]) {
            clang.arg("-isystem").arg(directory);
        }
        clang.arg(format!("-Wl,--dynamic-linker=/hidl/{loader},-rpath=/hidl,--disable-new-dtags"));
        clang.arg(format!("-Wl,-rpath-link={}", libraries.display()));
        clang.arg(&source).args(["-lgbinder", "-lglib-2.0", "-o"]).arg(root.join("bin/hidl"));
        host::capture(&mut clang).map(drop)
    };
    let name = format!("hidl-{}-{}", arch.debian(), host::fingerprint(&std::fs::read(&source)?));
    host::cached(&name, "building the HIDL test program", compile)
}

fn config(start: bool) -> String {
    format!(
        "vm = [{{ name = 'a', own_manager = ['hwbinder'] }}, {{ name = 'b', own_manager = ['hwbinder'] }}]
        [[share]]
        service = '{OLD}/default'
        as = '{OLD}/front'
        device = 'hwbinder'
        from = 'a'
        to = ['b']
        start = {start}"
    )
}

fn boot(bed: &Bed, [target, source]: Drivers) -> [Vm; 2] {
    [("a", source), ("b", target)].map(|(name, driver)| {
        let command = format!("hostname {name}");
        let mut vm = Vm::boot(bed, &GuestSpec { command, driver, ..spec(name).with(build) });
        vm.serve("hidl manager");
        vm
    })
}

fn serve(vm: &mut Vm, arguments: &str) -> Program {
    let service = vm.bg(&format!("hidl serve {arguments}"));
    service.sees("ready");
    service
}

#[test]
fn a_hidl_service_is_shared_under_each_of_its_versions_and_no_other_interface() {
    [DIRECT].into_iter().chain(places()).for_each(share_versions);
}

#[test]
fn a_lazy_hidl_service_is_started_only_if_the_share_asks_for_that() {
    [DIRECT].into_iter().chain(places()).for_each(start_lazily);
}

fn share_versions(drivers: Drivers) {
    let bed = bed_with(&config(false));
    let [mut a, mut b] = boot(&bed, drivers);
    share_shows(&bed, "waiting for the service to be registered in VM a");
    b.sh("touch /tmp/refuse");
    let claims = format!("default {NEW} demo.keys@1.0::IKeys {OLD}");
    let service = serve(&mut a, &claims);
    let who = if drivers[0] == Driver::Bridged {
        "the bridge's domain"
    } else {
        "[broker]'s security_context"
    };
    share_shows(&bed, &format!("the answer is false; let {who} add"));
    b.sh("rm /tmp/refuse");
    share_shows(&bed, "live");
    let added = b.service().sees("added front");
    assert_eq!(added, format!("added front as {NEW} {OLD} android.hidl.base@1.0::IBase"));
    assert_eq!([OLD, NEW].map(|it| b.says(&format!("hidl call {it}/front"))), ["in a"; 2]);
    assert_eq!(b.says("hidl call demo.keys@1.0::IKeys/front"), "not to be found");

    // The target's own service keeps even a version that the share does not name.
    a.stop(&service.0).unwrap();
    share_shows(&bed, "waiting for the service to be registered in VM a");
    let own = serve(&mut b, &format!("front {NEW}"));
    serve(&mut a, &claims);
    share_shows(&bed, "waiting for the name to be free");
    assert_eq!(b.says(&format!("hidl call {NEW}/front")), "in b");
    b.stop(&own.0).unwrap();
    share_shows(&bed, "live");

    b.stop_service();
    share_shows(&bed, "waiting for a service manager in VM b");
    b.serve("hidl manager");
    share_shows(&bed, "live");
    bed.daemon.ask(&["reload"]).unwrap();
    assert_eq!(b.says(&format!("hidl call {OLD}/front")), "in a");
}

fn start_lazily(drivers: Drivers) {
    let bed = bed_with(&config(false));
    let [mut a, _b] = boot(&bed, drivers);
    share_shows(&bed, "waiting for the service to be registered in VM a");
    // The manager prints in order.
    a.sh("hidl call demo.marker@1.0::IMarker/default");
    assert!(a.service().sees("asked to start").contains("IMarker"));
    bed.daemon.reload_with(&config(true)).unwrap();
    a.service().sees(&format!("asked to start {OLD}/default"));
    serve(&mut a, &format!("default {OLD}"));
    share_shows(&bed, "live");
}
