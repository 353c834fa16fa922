// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The samples in `tests/releases/states`, one for each version of the saved state.

use std::path::PathBuf;

use binder_abi::{Command, Errno, Handle, HandleCookie};
use serde_json::Value;
use testbed::{Daemon, host};
use virtio_binder_client::{Payload, Peer, SharedMemory, Wait};
use virtio_binder_protocol::OP_FORGET;

use crate::fake_manager::FakeManager;
use crate::fixture::*;

const CONFIG: &str = "vm = [{ name = 'a' }, { name = 'b' }, { name = 'c', own_manager = ['binder'] }, { name = 'd' }]
    share = [{ service = 'files', from = 'a', to = ['c'] }]
    window = [{ vms = ['b', 'd'] }]";
const VMS: [&str; 4] = ["a", "b", "c", "d"];

fn samples() -> PathBuf {
    host::repository().join("tests/releases/states")
}

fn start() -> Daemon {
    Daemon::configured(PROGRAM.as_ref(), &VMS, &[], CONFIG).unwrap()
}

/// The reports, without what differs from run to run.
fn reports(daemon: &Daemon) -> Value {
    fn steady(value: &mut Value) {
        match value {
            Value::Object(fields) => {
                fields.retain(|key, _| {
                    !["socket", "state", "reloads", "virtqueues", "core_lock_seconds"]
                        .contains(&&**key)
                        && !key.starts_with("age_")
                });
                fields.values_mut().for_each(steady);
            }
            Value::Array(items) => items.iter_mut().for_each(steady),
            _ => {}
        }
    }
    let mut all = Value::from(["status", "stacks", "graph"].map(|report| json(daemon, report)));
    all[0].as_object_mut().unwrap().remove("pid");
    steady(&mut all);
    all
}

/// A later release may add fields.
fn has_all_of(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(now), Value::Object(then)) => {
            then.iter().all(|(key, then)| now.get(key).is_some_and(|now| has_all_of(now, then)))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| has_all_of(now, then))
        }
        _ => now == then,
    }
}

/// Saves a state with some of everything. With `TESTBED_SAVE_STATE` set, that becomes the sample.
#[test]
fn todays_version_has_a_sample() {
    let daemon = start();
    FakeManager::new(&attach(&daemon, "a"), 36).run();
    let server = Peer::attach(&daemon.socket("b"), "binder", 36).unwrap();
    let service = server.serve("test.IFiles", |call| {
        std::mem::forget(call.arguments.parcel_fd()?);
        Ok(call.reply())
    });
    server.register("files", &service).unwrap();
    let c = attach(&daemon, "c");
    let client = Peer::attach(&daemon.socket("d"), "binder", 36).unwrap();
    let (files, (_reader, writer)) =
        (client.look_up("files").unwrap().unwrap(), std::io::pipe().unwrap());
    files.call(1, &client.request("test.IFiles").with_parcel_fd(writer)).unwrap();
    let memory = SharedMemory::new("live", 4096).unwrap();
    files.call(1, &client.request("test.IFiles").with_parcel_fd(memory.to_fd().unwrap())).unwrap();
    // This manager reads nothing, so the share's call and all of these wait.
    let (_manager, caller) = (manager(&c), c.open_process("binder", 7, MAPPING).unwrap());
    let watch = Command::RequestDeathNotification(HandleCookie { handle: Handle(0), cookie: 7 });
    caller
        .thread(1)
        .exchange(&[Command::Acquire(Handle(0)), watch], &Payload::default(), Wait::No)
        .unwrap();
    (0..2).for_each(|_| {
        drop(attempt(&caller, 1, call(ONEWAY), &Payload::bytes(b"staged").with_object(object(9))))
    });
    let _call = caller.thread(1).start(
        &[call(SYNC)],
        &Payload::bytes(&[0; 12]).with_str("test.IWait"),
        Wait::Block,
    );
    daemon.ask_until(&["status"], "waiting for the service manager in VM c to answer").unwrap();

    let before = reports(&daemon);
    daemon.install(Some(&interposed("load", "save=state"))).unwrap();
    reload(&daemon);
    assert_eq!(reports(&daemon), before);
    let state = std::fs::read(daemon.file("state")).unwrap();
    let sample = samples().join(u32::from_le_bytes(state[12..16].try_into().unwrap()).to_string());
    if std::env::var_os("TESTBED_SAVE_STATE").is_some() {
        std::fs::write(sample.with_extension("state"), state).unwrap();
        std::fs::write(sample.with_extension("json"), format!("{before}\n")).unwrap();
    }
    assert!(sample.with_extension("state").exists(), "run this with TESTBED_SAVE_STATE=1");
}

#[test]
fn every_sample_is_read_whole() {
    let mut states = host::walk(&samples()).unwrap();
    states.retain(|file| file.extension().is_some_and(|extension| extension == "state"));
    assert!(!states.is_empty());
    for state in states {
        let daemon = start();
        // These get the sample's sessions, since connections are numbered in order. A refused
        // session is restarted before its answer, and they must not hang up at that.
        let vmms = VMS.map(|vm| transport(&daemon, vm, |options| options.hears_restarts = true));
        daemon.install(Some(&interposed("load", &format!("swap={}", state.display())))).unwrap();
        reload(&daemon);
        let mut then: Value =
            serde_json::from_slice(&std::fs::read(state.with_extension("json")).unwrap()).unwrap();
        // This daemon's window has another key, so the sample's is read and then dropped.
        then[0].as_object_mut().unwrap().remove("windows");
        if state.ends_with("3.state") {
            // Its agents speak an earlier protocol, so their pipe is cut off.
            daemon.wait_for("VM d: its agent is of an earlier release").unwrap();
            then[0]["descriptors"] = serde_json::json!([]);
            let budgets = then[0]["vms"][3]["budgets"].as_object_mut().unwrap();
            budgets.retain(|name, _| !name.starts_with("descriptor"));
        }
        let now = reports(&daemon);
        assert!(has_all_of(&now, &then), "{now}\nis not\n{then}");
        // Version 3's sessions are those of host programs that have to be built again.
        let refusal = vmms[0].request(OP_FORGET, 0, 0, &[0; 4]).unwrap().error;
        assert_eq!(refusal, state.ends_with("3.state").then_some(Errno::ENOTCONN));

        // Ending the sessions takes all of it apart again, with every count checked.
        drop(vmms);
        for vm in VMS {
            daemon.ask_until(&["status"], &format!("VM {vm}: listening")).unwrap();
        }
        let status = json(&daemon, "status");
        assert_eq!(
            (&status["crashes"], &status["descriptors"]),
            (&0.into(), &serde_json::json!([]))
        );
        assert_eq!(status["vms"][2]["budgets"]["staged_bytes"]["used"], 0);
    }
}
