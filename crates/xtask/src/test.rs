// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask test`: the linters, and then every test.

use std::panic::resume_unwind;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use testbed::host::{self, command, step};
use testbed::programs::cargo;
use testbed::{Arch, Kernel, KernelChoice};

const THREADS: &str = "RUST_TEST_THREADS";

#[derive(clap::Args)]
pub struct TestArguments {
    /// Run only the tests whose names contain this, and no linter
    filter: Option<String>,
    /// Give the random tests and the soaks many more rounds
    #[arg(long)]
    long: bool,
    /// Run only the test of the packages on a Debian host with libvirt. It needs root
    #[arg(long, conflicts_with = "filter")]
    managed: bool,
    /// Turn polling off in every daemon and guest
    #[arg(long)]
    no_polling: bool,
    /// Boot every guest with preempt=full, as Android runs
    #[arg(long)]
    preemptible: bool,
    /// Run only the guest tests, and no linter
    #[arg(long)]
    guests: bool,
    /// The guests' processor
    #[arg(long, default_value_t)]
    arch: Arch,
    #[command(flatten)]
    kernel: KernelChoice,
}

pub fn header_path() -> PathBuf {
    host::repository().join("guest-driver/virtio_binder.h")
}

pub fn run(arguments: &TestArguments) -> Result<()> {
    if arguments.managed {
        let options = [
            "--package=guest-tests",
            "--test=guests",
            "--locked",
            "--",
            "--ignored",
            "managed_host",
        ];
        return host::run(cargo("test").args(options));
    }
    let kernel = arguments.kernel.on(arguments.arch);
    let only_guests = arguments.guests || kernel.sanitized;
    if arguments.filter.is_none() && !only_guests {
        check_texts()?;
        // Each of these alone would often leave a core idle.
        std::thread::scope(|scope| {
            let jobs = [
                scope.spawn(lint_and_build_tests),
                scope.spawn(|| lint_driver(&kernel)),
                scope.spawn(build_packages),
            ];
            jobs.into_iter().try_for_each(|job| job.join().unwrap_or_else(|it| resume_unwind(it)))
        })?;
    }
    let mut test = cargo("test");
    test.args(["--workspace", "--locked", "--no-fail-fast"]).args(&arguments.filter);
    test.args(if only_guests { &["--test=guests", "--test=vmms"][..] } else { &[] });
    if !arguments.arch.is_native() {
        // This adds the test of the daemon on that processor.
        test.args(["--", "--include-ignored", "--skip=managed_host", "--skip=cloud_hypervisor"]);
    }
    // Many tests wait out a timeout, and one more thread than there are cores fills that time.
    if std::env::var_os(THREADS).is_none() {
        test.env(THREADS, (std::thread::available_parallelism()?.get() + 1).to_string());
    }
    test.envs(arguments.long.then_some(("TESTBED_LONG", "1")));
    test.envs(arguments.no_polling.then_some((host::NO_POLLING, "1")));
    test.envs(arguments.preemptible.then_some((host::FULL_PREEMPTION, "1")));
    kernel.export(&mut test)?;
    step("running the tests", || host::run(&mut test))
}

/// The checks that take only a moment.
fn check_texts() -> Result<()> {
    ensure!(
        std::fs::read_to_string(header_path())? == virtio_binder_protocol::c_header(),
        "{} does not match the wire types; run `cargo xtask header`",
        header_path().display()
    );
    for (subcommand, component) in [("fmt", "rustfmt"), ("clippy", "clippy")] {
        if host::capture(cargo(subcommand).arg("--version")).is_err() {
            host::run(command("rustup").args(["component", "add", component]))?;
        }
    }
    step("rustfmt", || host::run(cargo("fmt").args(["--all", "--check"])))?;
    testbed::install(&[("shellcheck", Some("shellcheck"))])?;
    let scripts = [".ci/run", "resources/guest-init"]
        .map(PathBuf::from)
        .into_iter()
        .chain(host::walk(&host::repository().join("tests/guests/data/managed"))?)
        .chain(crate::package::scripts()?);
    step("shellcheck", || {
        host::run(command("shellcheck").args(scripts).current_dir(host::repository()))
    })
}

fn lint_and_build_tests() -> Result<()> {
    let options = ["--workspace", "--all-targets", "--locked", "--", "--deny=warnings"];
    step("clippy", || host::run(cargo("clippy").args(options)))?;
    step("checking the guests' programs for Android", check_for_android)?;
    let options = ["--workspace", "--locked", "--no-run", "--quiet"];
    step("building the tests", || host::run(cargo("test").args(options)))
}

/// This links nothing, and so needs no NDK.
fn check_for_android() -> Result<()> {
    const TARGET: &str = "aarch64-linux-android";
    let tool = |name: &str, arguments: &[&str]| {
        host::capture(command(name).args(arguments).current_dir(host::repository()))
    };
    if !Path::new(tool("rustc", &["--print=target-libdir", "--target", TARGET])?.trim_end())
        .exists()
    {
        tool("rustup", &["target", "add", TARGET])?;
    }
    let packages = ["--package=virtio-binder-agent", "--package=virtio-binder-bridge"];
    host::run(cargo("check").args(["--locked", "--quiet", "--target", TARGET]).args(packages))
}

fn build_packages() -> Result<()> {
    if host::which("dpkg-deb").is_none() {
        return Ok(());
    }
    step("building the packages", || {
        crate::package::run(&crate::package::PackageArguments::default())
    })
}

fn lint_driver(kernel: &KernelChoice) -> Result<()> {
    if kernel.kernel.is_none() {
        step("checkpatch", testbed::checkpatch)?;
    }
    let mut debian = testbed::SERIES.map(KernelChoice::debian).to_vec();
    debian.push(KernelChoice::default().on(Arch::Arm64With16K));
    for choice in if kernel.kernel.is_some() { std::slice::from_ref(kernel) } else { &debian } {
        let kernel = Kernel::obtain(choice)?;
        let which = if choice.kernel.is_some() { "as given" } else { choice.series() };
        let what = format!("linting the module on Linux {which} for {}", choice.arch);
        step(&what, || kernel.lint_our_module())?;
    }
    if kernel.kernel.is_none() {
        step("checking the imports of the module for GKI", check_gki_imports)?;
    }
    Ok(())
}

fn check_gki_imports() -> Result<()> {
    const LIST: &str = "resources/gki-symbols.txt";
    let allowed = std::fs::read_to_string(host::repository().join(LIST))?;
    let kernel = Kernel::obtain(&KernelChoice::default().on(Arch::Arm64With16K))?;
    let mut imports = kernel.imports_of(&kernel.our_module(testbed::GKI_BUILD)?)?;
    ensure!(imports.iter().any(|name| name == "virtqueue_poll"), "nm has listed {imports:?}");
    imports.retain(|name| allowed.lines().all(|line| line != name));
    ensure!(imports.is_empty(), "`make GKI=1` imports {}, which {LIST} lacks", imports.join(", "));
    Ok(())
}
