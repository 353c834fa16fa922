// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! `cargo xtask package`: Debian packages of the daemon, and of the module's source for DKMS
//! with the agent.

use std::fs::{self, Permissions};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use testbed::host::{self, capture, command};
use testbed::programs;

const VERSION: &str = env!("CARGO_PKG_VERSION");

#[derive(Default, clap::Args)]
pub struct PackageArguments {
    /// Where to put them [default: target/package]
    #[arg(long, value_name = "DIR")]
    output: Option<PathBuf>,
}

/// For each package, its control files, with `@NAME@`s to fill in.
fn templates() -> PathBuf {
    host::repository().join("resources/debian")
}

fn is_script(file: &Path) -> bool {
    ["postinst", "prerm", "postrm"].iter().any(|name| file.ends_with(name))
}

pub fn scripts() -> Result<Vec<PathBuf>> {
    Ok(host::walk(&templates())?.into_iter().filter(|file| is_script(file)).collect())
}

struct Package {
    name: &'static str,
    root: tempfile::TempDir,
}

impl Package {
    fn new(name: &'static str) -> Result<Self> {
        Ok(Self { name, root: tempfile::tempdir()? })
    }

    fn write(&self, path: &str, contents: impl AsRef<[u8]>, mode: u32) -> Result<PathBuf> {
        let file = self.root.path().join(path);
        fs::create_dir_all(file.parent().context("a file has no directory")?)?;
        fs::write(&file, contents)?;
        fs::set_permissions(&file, Permissions::from_mode(mode))?;
        Ok(file)
    }

    fn copy(&self, path: &str, sources: &[&str]) -> Result<()> {
        let texts = sources.iter().map(|source| fs::read(host::repository().join(source)));
        self.write(path, texts.collect::<Result<Vec<_>, _>>()?.concat(), 0o644).map(drop)
    }

    fn build(self, values: &[(&str, &str)], output: &Path) -> Result<()> {
        let architecture = capture(command("dpkg").arg("--print-architecture"))?;
        let directory = templates().join(self.name);
        for file in host::walk(&directory)? {
            let text = fs::read_to_string(&file)?
                .replace("@VERSION@", VERSION)
                .replace("@ARCHITECTURE@", architecture.trim());
            let text = values.iter().fold(text, |text, (name, value)| text.replace(name, value));
            let path = Path::new("DEBIAN").join(file.strip_prefix(&directory)?);
            self.write(
                &path.to_string_lossy(),
                text,
                if is_script(&file) { 0o755 } else { 0o644 },
            )?;
        }
        // Whatever the umask is.
        capture(
            command("find")
                .arg(self.root.path())
                .args(["-type", "d", "-exec", "chmod", "755", "{}", "+"]),
        )?;
        let said = capture(
            command("dpkg-deb")
                .args(["--root-owner-group", "--build"])
                .arg(self.root.path())
                .arg(output)
                .env("LC_ALL", "C"),
        )?;
        println!("{}", said.rsplit('\'').nth(1).unwrap_or(&said));
        Ok(())
    }
}

pub fn run(arguments: &PackageArguments) -> Result<()> {
    testbed::install(&[("dpkg-dev", Some("dpkg-shlibdeps")), ("binutils", Some("strip"))])?;
    let output = arguments.output.clone().unwrap_or_else(|| host::target().join("package"));
    fs::create_dir_all(&output)?;
    daemon(&output)?;
    module(&output)
}

fn daemon(output: &Path) -> Result<()> {
    let (package, built) =
        (Package::new("vhost-binder")?, programs::program("vhost-binder", "vhost-binder")?);
    let program = package.write("usr/bin/vhost-binder", fs::read(&built)?, 0o755)?;
    capture(command("strip").arg(&program))?;
    let generate = |path: &str, arguments: &[&str]| {
        package.write(path, capture(command(&built).args(arguments))?, 0o644)
    };
    capture(
        command("gzip").arg("-9n").arg(generate("usr/share/man/man1/vhost-binder.1", &["man"])?),
    )?;
    generate("usr/share/bash-completion/completions/vhost-binder", &["completions", "bash"])?;
    generate("usr/share/zsh/vendor-completions/_vhost-binder", &["completions", "zsh"])?;
    generate("usr/share/fish/vendor_completions.d/vhost-binder.fish", &["completions", "fish"])?;
    package.copy("lib/systemd/system/vhost-binder.service", &["resources/vhost-binder.service"])?;
    package.write(
        "usr/lib/sysusers.d/vhost-binder.conf",
        "u vhost-binder - \"vhost-binder daemon\"\n",
        0o644,
    )?;
    let manual = host::repository().join("docs");
    for page in host::walk(&manual)? {
        let name = page.strip_prefix(&manual)?.display();
        package.write(&format!("usr/share/doc/vhost-binder/{name}"), fs::read(&page)?, 0o644)?;
    }
    package.copy("etc/vhost-binder.toml", &["resources/vhost-binder.toml"])?;
    package
        .copy("usr/share/doc/vhost-binder/examples/example.toml", &["resources/example.toml"])?;
    package.copy(
        "usr/share/doc/vhost-binder/copyright",
        &["LICENSE-BSD-3-Clause", "LICENSE-APACHE"],
    )?;

    // The tool insists on a source package around it.
    let scratch = Package::new("")?;
    scratch.write("debian/control", "", 0o644)?;
    let libraries =
        capture(command("dpkg-shlibdeps").arg("-O").arg(&program).current_dir(&scratch.root))?;
    let libraries = libraries.trim().trim_start_matches("shlibs:Depends=");
    package.build(&[("@LIBRARIES@", libraries)], output)
}

fn module(output: &Path) -> Result<()> {
    let (package, source) =
        (Package::new("virtio-binder-dkms")?, format!("usr/src/virtio-binder-{VERSION}"));
    for (name, text) in testbed::driver_sources()? {
        package.write(&format!("{source}/{}", name.display()), text, 0o644)?;
    }
    let dkms = fs::read_to_string(host::repository().join("resources/dkms.conf"))?;
    package.write(&format!("{source}/dkms.conf"), dkms.replace("@VERSION@", VERSION), 0o644)?;
    package
        .copy("lib/udev/rules.d/60-virtio-binder.rules", &["resources/60-virtio-binder.rules"])?;
    package.write("usr/lib/modules-load.d/virtio-binder.conf", "virtio_binder\n", 0o644)?;
    package.write(
        "usr/sbin/virtio-binder-agent",
        fs::read(programs::agent(testbed::Arch::X86_64)?)?,
        0o755,
    )?;
    for (path, source) in [
        ("lib/systemd/system/virtio-binder-agent.service", "virtio-binder-agent.service"),
        ("lib/modprobe.d/virtio-binder.conf", "virtio-binder.modprobe.conf"),
    ] {
        package.copy(path, &[&format!("resources/{source}")])?;
    }
    let licences = ["guest-driver/COPYING", "LICENSE-BSD-3-Clause", "LICENSE-APACHE"];
    package.copy("usr/share/doc/virtio-binder-dkms/copyright", &licences)?;
    package.build(&[], output)
}
