// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What is measured.

use std::fmt;

use serde::Serialize;

pub const SIZES: [u32; 4] = [16, 4 << 10, 64 << 10, 512 << 10];
/// The pauses before single calls, in milliseconds.
const PAUSES: [u32; 3] = [1, 10, 100];
/// The pause of the cases that have only one.
const USUAL_PAUSE: u32 = 10;
pub const STREAM: u32 = 512 << 10;
/// What a call passes. `bt bench` knows each by this name. The first two are plain calls.
pub const PASSED: [&str; 8] = [
    "nothing",
    "nothing, beside an idle link",
    "a pipe's read end",
    "a pipe's write end",
    "a stream socket",
    "a message socket",
    "a regular file",
    "a memfd",
];
/// Which end of a pipe the service gets, and what the caller does with its own copy of that.
const PIPES: [&str; 4] =
    ["read end, closed", "read end, kept", "write end, closed", "write end, kept"];
/// What those are compared with.
const NO_PIPE: Load = Load::Stream("none");
/// What is done with writable shared memory. The first is a plain call between the same guests.
const SHARING: [&str; 5] = ["call", "blocking", "polled", "passing 20480", "passing 2097152"];
const RELOADS: [Load; 4] =
    [Load::Reload(0, 10), Load::Reload(1000, 10), Load::Reload(10_000, 10), Load::Reload(1000, 1)];
/// The first two are the size of an Android system.
const SNAPSHOTS: [Load; 3] =
    [Load::Snapshot(300, 10), Load::Snapshot(300, 1), Load::Snapshot(3000, 10)];
/// Each app's name and arguments. Most ask for more than an app's part of a default budget. Linux
/// takes quadratic time for many more oneway calls than these.
pub const GREEDY_APPS: [(&str, &str); 20] = [
    ("processes", "8189"),
    ("threads", "24000"),
    ("completions", "60000"),
    ("calls", "4000"),
    ("buffers", "60000"),
    ("replies", "60000 a"),
    ("staged_bytes", "500"),
    ("nodes", "60000"),
    ("handles", "1000"),
    ("watches", "60000"),
    ("stack_depth", "8200"),
    ("private_devices", "1024"),
    ("descriptors", "400 b"),
    ("descriptor_bytes", "400 b"),
    ("mapping_percent", "100 b"),
    ("pinned", "1024"),
    ("flushes", "24000"),
    ("array", "1"),
    ("objects", "1"),
    ("ioctls", "1"),
];

/// The way that a call takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Path {
    Linux,
    Within,
    WithinNoPolling,
    Between,
    BetweenNoPolling,
    AidlLinux,
    Aidl,
    AidlNoPolling,
    AidlShared,
    OneBridge,
    TwoBridges,
    AidlOneBridge,
    AidlTwoBridges,
    RpcVsock,
    RawVsock,
    Daemon,
    Core,
    WithinBefore,
    WithinNoPollingBefore,
    BetweenBefore,
    BetweenNoPollingBefore,
    AidlBefore,
    DaemonBefore,
}

impl Path {
    pub fn name(self) -> &'static str {
        match self {
            Self::Linux => "Linux's driver, one VM",
            Self::Within => "ours, one VM",
            Self::WithinNoPolling => "ours, one VM, no polling",
            Self::Between => "ours, two VMs",
            Self::BetweenNoPolling => "ours, two VMs, no polling",
            Self::AidlLinux => "AIDL on Linux's, one VM",
            Self::Aidl => "AIDL on ours, two VMs",
            Self::AidlNoPolling => "AIDL on ours, no polling",
            Self::AidlShared => "AIDL to a shared service",
            Self::OneBridge => "through one bridge",
            Self::TwoBridges => "through two bridges",
            Self::AidlOneBridge => "AIDL through one bridge",
            Self::AidlTwoBridges => "AIDL through two bridges",
            Self::RpcVsock => "AIDL on RPC over vsock",
            Self::RawVsock => "raw vsock",
            Self::Daemon => "daemon alone",
            Self::Core => "core alone",
            Self::WithinBefore => "ours, one VM, before",
            Self::WithinNoPollingBefore => "ours, one VM, no polling, before",
            Self::BetweenBefore => "ours, two VMs, before",
            Self::BetweenNoPollingBefore => "ours, two VMs, no polling, before",
            Self::AidlBefore => "AIDL on ours, two VMs, before",
            Self::DaemonBefore => "daemon alone, before",
        }
    }

    /// The same path through an earlier commit's daemon and module.
    pub fn before(self) -> Option<Self> {
        match self {
            Self::Within => Some(Self::WithinBefore),
            Self::WithinNoPolling => Some(Self::WithinNoPollingBefore),
            Self::Between => Some(Self::BetweenBefore),
            Self::BetweenNoPolling => Some(Self::BetweenNoPollingBefore),
            Self::Aidl => Some(Self::AidlBefore),
            Self::Daemon => Some(Self::DaemonBefore),
            _ => None,
        }
    }

    pub fn is_before(self) -> bool {
        self.name().ends_with("before")
    }

    /// The same programs on Linux's driver.
    pub fn on_linux(self) -> Option<Self> {
        match self {
            Self::Linux | Self::AidlLinux | Self::Daemon | Self::DaemonBefore | Self::Core => None,
            _ if self.name().starts_with("AIDL") => Some(Self::AidlLinux),
            _ => Some(Self::Linux),
        }
    }

    /// With one bridge, it is in the caller's VM.
    pub fn bridges(self) -> usize {
        match self {
            Self::OneBridge | Self::AidlOneBridge => 1,
            Self::TwoBridges | Self::AidlTwoBridges => 2,
            _ => 0,
        }
    }

    pub fn polls(self) -> bool {
        !self.name().contains("no polling")
    }

    /// Whether it needs rsbinder's programs or vsock.
    pub fn is_aidl_or_vsock(self) -> bool {
        self.name().starts_with("AIDL") || self == Self::RawVsock
    }

    /// The name of the service's VM. The caller is in `a`.
    pub fn peer(self) -> &'static str {
        if self.name().contains("one VM") { "a" } else { "b" }
    }
}

/// What the callers do. Where no size is given, it is 16 bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Load {
    /// Calls back to back with this many bytes, and an empty reply.
    Bytes(u32),
    /// Calls with this many bytes, each after a pause of so many milliseconds.
    Single(u32, u32),
    /// Bursts of calls, each after the usual pause.
    Burst,
    /// Calls after the usual pause, while each guest has a task that never sleeps.
    Busy,
    /// This many callers at once, in guests with two vCPUs.
    Wide(u32),
    Oneway,
    /// Calls that carry an object and a handle.
    Objects,
    /// Calls that pass one of [`PASSED`], which the service closes.
    Pass(&'static str),
    /// No calls, but [`STREAM`] bytes at a time through one of [`PIPES`].
    Stream(&'static str),
    /// One of [`SHARING`], in guests that have a window, after a pause of so many milliseconds.
    Shared(&'static str, u32),
    /// This many callers at once, with a looper for each.
    Pairs(u32),
    /// Four VMs in two pairs, on two cores.
    Overload,
    /// Calls a millisecond apart, beside the greedy app with this name.
    Beside(&'static str),
    IdleVms(u32),
    Handles(u32),
    Threads(u32),
    Buffers(u32),
    /// No calls, but the pause of a reload. Each of so many processes has 20 threads and 200 handles,
    /// and so many of them have a handle to each object.
    Reload(u32, u32),
    /// Likewise, the time that a VMM takes to save such a VM and to load it as another.
    Snapshot(u32, u32),
}

impl Load {
    pub fn bytes(self) -> u32 {
        match self {
            Self::Bytes(bytes) | Self::Single(bytes, _) => bytes,
            Self::Stream(_) => STREAM,
            _ => 16,
        }
    }

    /// For how many milliseconds to measure and to pause. A pause makes a round longer, so that it
    /// has enough calls.
    pub fn times(self, milliseconds: u32) -> String {
        let pause = match self {
            Self::Single(_, pause) | Self::Shared(_, pause) => pause,
            Self::Burst | Self::Busy => USUAL_PAUSE,
            _ => 0,
        };
        let factor = match pause {
            0..USUAL_PAUSE => 1,
            USUAL_PAUSE => 4,
            _ => 6,
        };
        format!("{} {pause}", factor * milliseconds)
    }

    /// The command that puts it on the service of this VM.
    pub fn command(self, peer: &str, milliseconds: u32) -> String {
        let (kind, clients) = match self {
            Self::Oneway => ("oneway", 1),
            Self::Objects => ("objects", 1),
            Self::Pass(what) => return format!("bt bench pass {what:?} {peer} {milliseconds}"),
            Self::Stream(how) => {
                return format!("bt bench stream {how:?} {peer} {STREAM} {milliseconds}");
            }
            Self::Shared(how, _) if how != "call" => {
                return format!("bt queue {how} {peer} {}", self.times(milliseconds));
            }
            Self::Burst => ("burst", 1),
            Self::Pairs(count) | Self::Wide(count) => ("call", count),
            _ => ("call", 1),
        };
        format!("bt bench {kind} {peer} {} {clients} {}", self.bytes(), self.times(milliseconds))
    }
}

impl fmt::Display for Load {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bytes(bytes) if bytes < 1024 => write!(f, "{bytes} B"),
            Self::Bytes(bytes) => write!(f, "{} KiB", bytes / 1024),
            Self::Single(bytes, pause) => write!(f, "{}, {pause} ms apart", Self::Bytes(bytes)),
            Self::Burst => write!(f, "bursts of {}", stopwatch::BURST),
            Self::Busy => write!(f, "busy guests"),
            Self::Wide(count) => write!(f, "{count} pairs on two vCPUs"),
            Self::Oneway => write!(f, "oneway"),
            Self::Objects => write!(f, "objects"),
            Self::Pass(what) => write!(f, "descriptors: passing {what}"),
            NO_PIPE => write!(f, "descriptors: {} KiB with no pipe", STREAM / 1024),
            Self::Stream(how) => write!(f, "descriptors: {} KiB by a {how}", STREAM / 1024),
            Self::Shared(how, 0) => write!(f, "windows: {how}"),
            Self::Shared(how, pause) => write!(f, "windows: {how}, {pause} ms apart"),
            Self::Pairs(count) => write!(f, "{count} pairs"),
            Self::Overload => write!(f, "4 vCPUs, 2 cores"),
            Self::Beside(app) => write!(f, "beside greedy {app}"),
            Self::IdleVms(count) => write!(f, "{count} idle VMs"),
            Self::Handles(count) => write!(f, "{count} handles"),
            Self::Threads(count) => write!(f, "{count} threads"),
            Self::Buffers(count) => write!(f, "{count} buffers"),
            Self::Snapshot(count, holders) => {
                write!(f, "a snapshot with {count} processes and {} objects", 200 * count / holders)
            }
            Self::Reload(count, holders) => {
                write!(f, "a reload with {count} processes and {} objects", 200 * count / holders)
            }
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Case {
    pub path: Path,
    pub load: Load,
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} | {}", self.load, self.path.name())
    }
}

/// The cases in groups. A group has all of its rounds before the next begins.
pub fn groups(with_greedy_apps: bool, with_baseline: bool) -> Vec<Vec<Case>> {
    use Path::*;
    let with_earlier = |case: Case| {
        // An earlier commit may have neither descriptors nor windows.
        let is_compared = with_baseline
            && !matches!(case.load, Load::Pass(_) | Load::Stream(_) | Load::Shared(..));
        let earlier = case.path.before().filter(|_| is_compared);
        std::iter::once(case).chain(earlier.map(|path| Case { path, ..case }))
    };
    let beside =
        |(app, _)| [Linux, Within].map(|path| Case { path, load: Load::Beside(app) }).into();
    let pauses = [&RELOADS[..], &SNAPSHOTS]
        .map(|loads| loads.iter().map(|&load| Case { path: Daemon, load }).collect());
    let greedy = GREEDY_APPS.into_iter().filter(|_| with_greedy_apps).map(beside);
    std::iter::once(undisturbed().into_iter().flat_map(with_earlier).collect())
        .chain(pauses)
        .chain(greedy)
        .collect()
}

/// Cases that are compared run close together.
fn undisturbed() -> Vec<Case> {
    use Path::*;
    let mut cases = Vec::new();
    let mut add = |loads: &[Load], paths: &[Path]| {
        cases.extend(
            loads.iter().flat_map(|&load| paths.iter().map(move |&path| Case { path, load })),
        );
    };
    for load in PAUSES.map(|pause| Load::Single(16, pause)) {
        add(&[load], &[Within, Linux, Between]);
        if load == Load::Single(16, USUAL_PAUSE) {
            add(&[load], &[BetweenNoPolling, WithinNoPolling]);
        }
        add(&[load], &[AidlLinux, Aidl, AidlOneBridge, RpcVsock, AidlTwoBridges]);
    }
    let others = [Load::Single(64 << 10, USUAL_PAUSE), Load::Burst, Load::Busy, Load::Wide(4)];
    add(&others, &[Within, Linux, Between]);
    for load in SIZES.map(Load::Bytes) {
        add(&[load], &[Within, Linux, Between, BetweenNoPolling, AidlLinux, Aidl]);
        if load == Load::Bytes(16) {
            add(&[load], &[AidlShared]);
        }
        add(&[load], &[OneBridge, TwoBridges, AidlOneBridge, AidlTwoBridges]);
        add(&[load], &[AidlNoPolling, RpcVsock, RawVsock, Daemon]);
    }
    add(&PASSED.map(Load::Pass), &[Linux, Between, BetweenNoPolling]);
    add(&PIPES.map(Load::Stream), &[Linux, Between, BetweenNoPolling]);
    add(&[NO_PIPE], &[RawVsock]);
    add(&SHARING.map(|how| Load::Shared(how, 0)), &[Within, Between]);
    add(&["call", "blocking"].map(|how| Load::Shared(how, USUAL_PAUSE)), &[Between]);
    let paths = [Within, Linux, Between, BetweenNoPolling, OneBridge, TwoBridges];
    add(&[Load::Oneway, Load::Objects], &paths);
    add(&[2, 4, 8].map(Load::Pairs), &[Linux, Between, BetweenNoPolling]);
    add(&[Load::Overload], &[Between, BetweenNoPolling]);
    add(&[0, 64].map(Load::IdleVms), &[Daemon]);
    add(&[Load::Bytes(16)], &[Core]);
    add(
        &[Load::Handles, Load::Threads, Load::Buffers].map(|load| [load(100), load(1000)]).concat(),
        &[Core],
    );
    cases
}
