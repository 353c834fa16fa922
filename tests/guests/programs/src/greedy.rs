// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Apps that take as much of one thing as they can get.
//!
//! Each takes a step until it has done so many or is refused, and then prints `ready` and how far it
//! got. It keeps what it has. If its steps cost time and not memory, it goes on with them.

use std::os::fd::{AsFd, AsRawFd};

use anyhow::{Context, Result, bail, ensure};
use binder_abi::{
    Command, FlatObject, Handle, HandleCookie, Ioctl, MAX_MAPPING, PtrCookie, Return,
    TransactionData, TransactionDataSg, TransactionFlags,
};
use zerocopy::{FromBytes, IntoBytes};

use crate::device::Device;
use crate::manager::{self, device_path, look_up};
use crate::peer::new_objects;
use crate::rpc::{Handler, Message, NoReply, Received, Thread, own_object};
use crate::{edges, peer};

type Step = Box<dyn FnMut() -> Result<()>>;

pub fn run(case: &str, count: u64, peer: Option<&str>) -> Result<()> {
    if case == "stack_depth" {
        return nest(count);
    }
    let (mut step, goes_on) = match case {
        "flushes" => (flushes(count)?, true),
        "array" | "objects" | "ioctls" => (costly(case)?, true),
        "pinned" => (pinned(count)?, false),
        _ => (hoard(case, peer)?, false),
    };
    let steps = match case {
        "flushes" => 100_000,
        "pinned" => 1,
        _ => count,
    };
    match (0..steps).try_for_each(|got| step().map_err(|error| (got, error))) {
        Ok(()) => println!("ready: got {steps}"),
        Err((got, error)) => println!("ready: got {got}, and then {error:#}"),
    }
    loop {
        if goes_on { step()? } else { std::thread::park() }
    }
}

/// Opens the device again as a service that never reads, and returns it with the handle to it.
fn sink(source: &mut Thread) -> Result<(Thread, Handle)> {
    service(source, &|_, _| Ok(Message::default()))
}

fn service(source: &mut Thread, handler: Handler) -> Result<(Thread, Handle)> {
    let name = format!("sink{}", std::process::id());
    let mut sink = Thread::open_with_mapping(&device_path(), MAX_MAPPING as usize, handler)?;
    manager::register(&mut sink, &name)?;
    let handle = look_up(source, &name)?;
    manager::unregister(source, &name)?;
    source.talk(0).and(sink.talk(0)).map(|()| (sink, handle))
}

/// Sends without reading anything.
fn post(
    thread: &mut Thread,
    target: Handle,
    flags: TransactionFlags,
    message: &Message,
) -> Result<()> {
    let header = TransactionData { target: target.0.into(), flags, ..TransactionData::default() };
    thread.write(Command::Transaction(message.describe(header)));
    thread.talk(0)?;
    match thread.device.ioctl(Ioctl::GetExtendedError(Default::default()))? {
        Ioctl::GetExtendedError(error) if error.param != 0 => bail!("error {}", error.param),
        _ => Ok(()),
    }
}

/// Runs on a thread that then ends without telling binder.
fn on_new_thread(
    thread: &Thread,
    act: impl FnOnce(&mut Thread) -> Result<()> + Send,
) -> Result<()> {
    let mut sibling = thread.sibling();
    std::thread::scope(|scope| {
        scope.spawn(move || act(&mut sibling)).join().ok().context("a panic")
    })?
}

fn touch(thread: &mut Thread) -> Result<()> {
    Ok(thread.device.ioctl(Ioctl::Version(0)).map(drop)?)
}

/// A step that takes more of a budget.
fn hoard(case: &str, peer: Option<&str>) -> Result<Step> {
    let mut number = 0;
    let mut next = move || {
        number += 1;
        number
    };
    if case == "private_devices" {
        return Ok(Box::new(move || {
            let name = next().to_string();
            edges::add_device("/mnt/binder-control", &name)?;
            Ok(Device::open(&format!("/mnt/{name}"), 0).map(drop)?)
        }));
    }
    if case == "processes" {
        return Ok(Box::new(|| Ok(Device::open(&device_path(), 0).map(std::mem::forget)?)));
    }
    let mut thread = peer::open("greedy")?;
    let target = match peer {
        Some(name) => look_up(&mut thread, name)?,
        None => {
            let (sink, handle) = sink(&mut thread)?;
            if case == "cycle" {
                let both = [sink.device.as_fd(), thread.device.as_fd()];
                thread.oneway(handle, 0, &Message::lending(&both, &[]))?;
            }
            handle
        }
    };
    let empty = Message::default();
    Ok(match case {
        "threads" => Box::new(move || on_new_thread(&thread, touch)),
        "buffers" | "cycle" => Box::new(move || thread.oneway(target, 0, &empty)),
        "completions" => {
            Box::new(move || post(&mut thread, target, TransactionFlags::ONE_WAY, &empty))
        }
        "calls" => Box::new(move || {
            on_new_thread(&thread, |thread| {
                post(thread, target, TransactionFlags::ACCEPT_FDS, &empty)
            })
        }),
        "staged_bytes" => Box::new(move || thread.oneway(target, 0, &Message::bytes(&[0; 4096]))),
        "nodes" => Box::new(move || {
            let number = next();
            thread.oneway(target, 0, &new_objects(number..number + 1))
        }),
        "handles" => Box::new(move || {
            let (_, handle) = sink(&mut thread)?;
            thread.oneway(handle, 0, &new_objects(0..100))
        }),
        "watches" => Box::new(move || {
            let watch = HandleCookie { handle: target, cookie: next() };
            thread.write(Command::RequestDeathNotification(watch));
            thread.write(Command::ClearDeathNotification(watch));
            thread.talk(0)
        }),
        "replies" => Box::new(move || {
            thread.call(target, peer::WHO, &empty)?;
            thread.forget_commands();
            Ok(())
        }),
        "mapping_percent" => Box::new(move || {
            thread.oneway(target, peer::HOLD, &Message::bytes(&peer::pattern(4096)))
        }),
        "descriptors" | "descriptor_bytes" => Box::new(move || {
            let (reader, writer) = std::io::pipe()?;
            std::mem::forget(writer);
            thread.call(target, peer::DRAIN, &Message::giving(vec![reader.into()], &[])).map(drop)
        }),
        _ => bail!("there is no greedy app {case}"),
    })
}

/// Two processes call each other back and forth, and stay in their calls at the deepest.
fn nest(count: u64) -> Result<()> {
    fn call_back(thread: &mut Thread, call: &Received) -> Result<Message> {
        let [got, count] = <[u64; 2]>::read_from_bytes(call.bytes).ok().context("no depth")?;
        let caller = call.objects().first().and_then(FlatObject::handle).context("no caller")?;
        let deeper = Message::new(&[own_object()], [got + 1, count].as_bytes());
        match (got < count).then(|| thread.call(caller, 0, &deeper)) {
            Some(Err(error)) => println!("ready: got {got}, and then {error:#}"),
            _ => println!("ready: got {got}"),
        }
        loop {
            std::thread::park();
        }
    }
    let mut first = Thread::open(&device_path(), &call_back)?;
    let (second, handle) = service(&mut first, &call_back)?;
    let deep = || std::thread::Builder::new().stack_size(64 << 20);
    deep().spawn(move || second.serve())?;
    let start =
        move || first.call(handle, 0, &Message::new(&[own_object()], [1, count].as_bytes()));
    deep().spawn(start)?.join().ok().context("a panic")?.map(drop)
}

/// Each step makes the driver visit so many threads, or as many as it would take.
fn flushes(threads: u64) -> Result<Step> {
    let thread = peer::open("greedy")?;
    let known = (0..threads).take_while(|_| on_new_thread(&thread, touch).is_ok()).count();
    println!("{known} threads have come and gone");
    Ok(Box::new(move || Ok(rustix::io::dup(thread.device).map(drop)?)))
}

/// A step that keeps the driver or the host busy, and leaves nothing behind.
fn costly(case: &str) -> Result<Step> {
    let mut thread = peer::open("greedy")?;
    if case == "ioctls" {
        return Ok(Box::new(move || touch(&mut thread)));
    }
    let fds = vec![std::io::stdin().as_raw_fd(); 32_000];
    let (target, message) = if case == "array" {
        (Handle(999), Message::array(&fds))
    } else {
        // Its last object is a handle that the sender lacks, so all of the work is undone again.
        let object = |ptr: u64| FlatObject::local(PtrCookie { ptr, cookie: 0 }, true, 0);
        let all = (1..30_000).map(object).chain([FlatObject::remote(Handle(999), true, 0)]);
        (sink(&mut thread)?.1, Message::new(&all.collect::<Vec<_>>(), &[]))
    };
    Ok(Box::new(move || {
        let data =
            message.describe(TransactionData { target: target.0.into(), ..Default::default() });
        thread.write(Command::TransactionSg(TransactionDataSg {
            data,
            buffers_size: size_of_val(&fds[..]) as u64,
        }));
        let error = thread.completion().err().context("it was sent")?;
        ensure!(error.downcast_ref() == Some(&NoReply(Return::FailedReply)), error);
        Ok(())
    }))
}

/// Leaves two calls of so many KiB waiting for their replies, one of them with a descriptor.
fn pinned(kib: u64) -> Result<Step> {
    let mut thread = peer::open("greedy")?;
    let bytes = peer::pattern(usize::try_from(kib)? << 10);
    Ok(Box::new(move || {
        let input = std::io::stdin();
        for files in [&[][..], &[input.as_fd()]] {
            let (_, target) = sink(&mut thread)?;
            let (mut caller, message) = (thread.sibling(), Message::lending(files, &bytes));
            std::thread::spawn(move || {
                if let Err(error) = caller.call(target, 0, &message) {
                    println!("{error:#}");
                }
            });
        }
        Ok(())
    }))
}
