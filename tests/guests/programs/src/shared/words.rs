// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What an actor does with its views. A view has the name of its descriptor, and outlasts that.

use std::collections::BTreeMap;
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::mpsc::{Receiver, channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use rustix::mm::ProtFlags;
use rustix::pipe::{IoSliceRaw, SpliceFlags, vmsplice};

use super::churn;
use super::stir::{Stirring, total};
use super::{View, ashmem_control, last_error, wait};
use crate::rpc::{gettid, wait_until_in};

const ASHMEM_SET_PROTECTION: u32 = 0x4008_7705;
const ASHMEM_UNPIN: u32 = 0x4008_7708;
const ASHMEM_PURGE_ALL: u32 = 0x770a;
const SYS_FUTEX_WAKE: libc::c_long = 454;
const MADV_COLLAPSE: libc::c_int = 25;

struct Entry {
    view: Arc<View>,
    /// Hears when the thread that dozes on it has woken.
    dozer: Option<Receiver<Result<()>>>,
    stirring: Option<Stirring>,
}

static VIEWS: Mutex<BTreeMap<String, Entry>> = Mutex::new(BTreeMap::new());

fn checked(result: impl Into<i64>) -> Result<()> {
    if result.into() < 0 { Err(last_error()) } else { Ok(()) }
}

fn futex(view: &View, offset: usize, op: &str, bitset: u32) -> Result<()> {
    let (word, next) = (view.pointer(offset), view.pointer(offset + 4));
    let (op, last) = match op {
        // SAFETY: this takes the word, a mask, a count and the flag for 32 bits.
        "futex2" => return checked(unsafe { libc::syscall(SYS_FUTEX_WAKE, word, 1usize, 9, 2) }),
        "WAKE" => (libc::FUTEX_WAKE, 0),
        "WAKE_BITSET" => (libc::FUTEX_WAKE_BITSET, bitset),
        "REQUEUE" => (libc::FUTEX_REQUEUE, 0),
        "WAKE_OP" => (libc::FUTEX_WAKE_OP, 0),
        "TRYLOCK_PI" => (libc::FUTEX_TRYLOCK_PI, 0),
        _ => bail!("unknown operation {op}"),
    };
    // SAFETY: both words are in the view, and none of these operations takes a timeout.
    checked(unsafe { libc::syscall(libc::SYS_futex, word, op, 1, 0usize, next, last) })
}

fn doze(view: Arc<View>, offset: usize, bitset: u32) -> Result<Receiver<Result<()>>> {
    let ((started, start), (woken, waking)) = (channel(), channel());
    std::thread::spawn(move || {
        let (word, _) = (view.word(offset), started.send(gettid()));
        let result = wait(word, word.load(SeqCst), bitset);
        drop(view);
        woken.send(result)
    });
    let thread = start.recv()?;
    wait_until_in(libc::SYS_futex, &format!("/proc/self/task/{thread}")).map(|()| waking)
}

/// Gives `None` for a verb that is not about shared memory.
pub fn run(words: &[&str], get: fn(&str) -> Result<Arc<OwnedFd>>) -> Result<Option<String>> {
    let mut views = VIEWS.lock().unwrap_or_else(PoisonError::into_inner);
    let [verb, name, ref rest @ ..] = *words else { return Ok(None) };
    let number = |index: usize| anyhow::Ok(rest.get(index).context("too few")?.parse::<u32>()?);
    let offset = |index: usize| number(index).map(|it| it as usize);
    let entry = views.get_mut(name).with_context(|| format!("there is no view {name}"));
    match verb {
        "view" => {
            let write = if rest.is_empty() { ProtFlags::WRITE } else { ProtFlags::empty() };
            let view = View::new(&*get(name)?, ProtFlags::READ | write)?.into();
            views.insert(name.into(), Entry { view, dozer: None, stirring: None });
        }
        "unview" => _ = views.remove(name),
        "span" => return Ok(Some(entry?.view.size.to_string())),
        "word" => return Ok(Some(entry?.view.word(offset(0)?).load(SeqCst).to_string())),
        "total" => return Ok(Some(total(&entry?.view).to_string())),
        "poke" => entry?.view.word(offset(0)?).store(number(1)?, SeqCst),
        "doze" => {
            let entry = entry?;
            entry.dozer = Some(doze(Arc::clone(&entry.view), offset(0)?, number(1)?)?);
        }
        "woken" | "dozes" => {
            let time = Duration::from_millis(if verb == "woken" { 30_000 } else { 300 });
            let result = entry?.dozer.as_ref().context("nobody dozes")?.recv_timeout(time).ok();
            return Ok(Some((result.transpose()?.is_some() == (verb == "woken")).to_string()));
        }
        "futex" => {
            let op = rest.get(1).context("too few")?;
            futex(&entry?.view, offset(0)?, op, number(2).unwrap_or(0))?;
        }
        "churn" => {
            let [other, op] = *rest else { bail!("too few") };
            let operation = |view: &View| futex(view, 0, op, 0);
            return churn::outcomes([&*get(name)?, &*get(other)?], operation).map(Some);
        }
        "punch" | "collapse" => {
            let advice = if verb == "punch" { libc::MADV_REMOVE } else { MADV_COLLAPSE };
            // SAFETY: the range is in the view, whose words are atomics.
            checked(unsafe { libc::madvise(entry?.view.pointer(offset(0)?), offset(1)?, advice) })?;
        }
        "pin" => {
            let (view, pipe) = (&entry?.view, get(rest.get(1).context("too few")?)?);
            // SAFETY: the pipe only reads this byte of the view.
            unsafe {
                let byte = std::slice::from_raw_parts(view.pointer(offset(0)?).cast(), 1);
                vmsplice(&pipe, &[IoSliceRaw::from_slice(byte)], SpliceFlags::empty())
            }?;
        }
        "stir" => entry.map(|entry| entry.stirring = Some(Stirring::start(&entry.view)))?,
        "calm" => {
            let stirring = entry?.stirring.take().context("nobody stirs")?;
            return Ok(Some(stirring.stop()?.to_string()));
        }
        "protect" => _ = ashmem_control(&*get(name)?, ASHMEM_SET_PROTECTION, offset(0)?)?,
        "purge" => {
            let (file, range) = (get(name)?, [number(0)?, number(1)?]);
            ashmem_control(&file, ASHMEM_UNPIN, range.as_ptr().expose_provenance())?;
            ashmem_control(&file, ASHMEM_PURGE_ALL, 0)?;
        }
        _ => return Ok(None),
    }
    Ok(Some("ok".into()))
}
