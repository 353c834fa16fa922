// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Running the host's tools, and the cache of what they make.

pub(crate) mod child;

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::Write;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rustix::fs::{FlockOperation, flock};
use rustix::process::{Signal, set_parent_process_death_signal};

/// The root of the repository.
pub fn repository() -> &'static Path {
    let here = Path::new(env!("CARGO_MANIFEST_DIR"));
    here.ancestors().nth(2).unwrap_or(here)
}

/// Cargo's target directory.
pub fn target() -> PathBuf {
    repository().join(std::env::var_os("CARGO_TARGET_DIR").unwrap_or_else(|| "target".into()))
}

/// The variable that turns polling off in every daemon and guest.
pub const NO_POLLING: &str = "TESTBED_NO_POLLING";

/// If this variable is set, every guest's kernel is fully preemptible.
pub const FULL_PREEMPTION: &str = "TESTBED_FULL_PREEMPTION";

pub(crate) fn polling_is_off() -> bool {
    std::env::var_os(NO_POLLING).is_some()
}

pub(crate) const INSIDE: &str = "TESTBED_INSIDE_OUTER_GUEST";
pub(crate) const SANITIZED: &str = "TESTBED_SANITIZED";

/// Then nothing can be built or installed, and all has been.
pub(crate) fn is_inside_outer_guest() -> bool {
    std::env::var_os(INSIDE).is_some()
}

/// The end of a wait that starts now. Tests get ten times as long on the sanitized kernel.
pub fn deadline(timeout: Duration) -> Instant {
    Instant::now() + timeout * if std::env::var_os(SANITIZED).is_some() { 10 } else { 1 }
}

/// A command whose process is killed when the thread that started it ends, however that ends.
pub fn command(program: impl AsRef<std::ffi::OsStr>) -> Command {
    let mut command = Command::new(program);
    command.stdin(Stdio::null());
    // SAFETY: the closure makes one system call, and neither allocates nor takes a lock.
    unsafe { command.pre_exec(|| Ok(set_parent_process_death_signal(Some(Signal::KILL))?)) };
    command
}

/// Runs a command with its output shown.
pub fn run(command: &mut Command) -> Result<()> {
    let status =
        command.status().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    ensure!(status.success(), "{command:?} ended with {status}");
    Ok(())
}

/// Runs a command and returns its output. All that it printed is shown only if it fails.
pub fn capture(command: &mut Command) -> Result<String> {
    let output =
        command.output().with_context(|| format!("cannot run {:?}", command.get_program()))?;
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    ensure!(output.status.success(), "{command:?} ended with {}:\n{out}{err}", output.status);
    Ok(out.into_owned())
}

/// Says what is happening. This goes past the test harness's capture.
pub fn progress(text: &str) {
    let _ = writeln!(std::io::stderr(), "[testbed] {text}");
}

/// Announces a long step, and then says how long it took.
pub fn step<T>(what: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    progress(&format!("{what} ..."));
    let start = Instant::now();
    let result = work().with_context(|| what.to_owned())?;
    progress(&format!("{what}: {:.0} s", start.elapsed().as_secs_f32()));
    Ok(result)
}

/// Checkouts may share the cache through a link, so what is built there must name its real path.
fn cache() -> PathBuf {
    let cache = target().join("testbed");
    cache.read_link().and_then(|_| cache.canonicalize()).unwrap_or(cache)
}

/// Returns an entry of the cache, and a lock that keeps other threads and processes out of it.
pub fn lock_cache(name: &str) -> Result<(PathBuf, File)> {
    let cache = cache();
    fs::create_dir_all(&cache)?;
    let lock = File::create(cache.join(format!("{name}.lock")))?;
    flock(&lock, FlockOperation::LockExclusive)?;
    Ok((cache.join(name), lock))
}

/// A directory in the cache, which `fill` makes unless it has done so to the end before.
pub fn cached(name: &str, what: &str, fill: impl FnOnce(&Path) -> Result<()>) -> Result<PathBuf> {
    let directory = cache().join(name);
    let stamp = directory.join(".complete");
    let _lock = (!stamp.exists()).then(|| lock_cache(name)).transpose()?;
    if !stamp.exists() {
        if directory.exists() {
            fs::remove_dir_all(&directory)?;
        }
        fs::create_dir(&directory)?;
        step(what, || fill(&directory))?;
        File::create(stamp)?;
    }
    Ok(directory)
}

/// The repository's files as they were at a commit.
pub fn checkout(revision: &str) -> Result<PathBuf> {
    let git = || {
        let mut git = command("git");
        git.current_dir(repository());
        git
    };
    let commit = capture(git().args(["rev-parse", "--verify", &format!("{revision}^{{commit}}")]))?;
    let commit = commit.trim_end();
    cached(&format!("source-{commit}"), &format!("checking {revision} out"), |directory| {
        run(git().args(["archive", commit, "--output"]).arg(directory.join("source.tar")))?;
        run(command("tar").args(["-xf", "source.tar"]).current_dir(directory))
    })
}

/// A part of a cache entry's name that changes with its inputs.
pub fn fingerprint(inputs: &impl Hash) -> String {
    let mut hasher = DefaultHasher::new();
    inputs.hash(&mut hasher);
    format!("{:016x}", hasher.finish())
}

/// Every file under a directory, in order. Links are listed and not followed.
pub fn walk(directory: &Path) -> Result<Vec<PathBuf>> {
    let mut files = Vec::new();
    for entry in
        fs::read_dir(directory).with_context(|| format!("cannot read {}", directory.display()))?
    {
        let entry = entry?;
        if entry.file_type()?.is_dir() {
            files.extend(walk(&entry.path())?);
        } else {
            files.push(entry.path());
        }
    }
    files.sort();
    Ok(files)
}

/// Finds a program on `PATH`.
pub fn which(program: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH")?;
    std::env::split_paths(&path)
        .map(|directory| directory.join(program))
        .find(|file| file.is_file())
}
