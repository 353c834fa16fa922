// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The porter, which is the one object that a newly opened device can reach.
//!
//! On the remote side it is the context's manager. The host's calls to it go on to the local service
//! manager. On the local side that manager knows it by name, and tells it of registrations. On both
//! it gives the bridge's new devices their handles to the ferry.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use binder_abi::bridge::WATCH;
use binder_abi::{Command, FlatObject, Handle, HandleCookie, Ioctl, PtrCookie, TransactionFlags};
use binder_service_manager::{
    self as manager, Call, Dialect, Message, Parcel, exception_text, hidl, read_exception,
};
use zerocopy::{FromBytes, IntoBytes};

use crate::open::{Open, Reference};
use crate::talk::{Event, MALFORMED, Received, Talk};
use crate::{BySide, DOOR, Error, PORTER, Result, Side, lock};

const AIDL_NAME: &str = "virtio_binder.bridge";
const HIDL_INTERFACE: &str = "vendor.virtio_binder.bridge@1.0::IBridge";
const HIDL_INSTANCE: &str = "default";

/// The data is the caller's serial, which follows the ferry's door if the caller is the ferry.
const INTRODUCE: u32 = u32::from_be_bytes(*b"_NEW");
/// AIDL's `INTERFACE_TRANSACTION`, with which rsbinder's manager checks a listener.
const WHICH_INTERFACE: u32 = u32::from_be_bytes(*b"_NTF");
/// The one method of a manager's listener, in AIDL and in HIDL.
const ON_REGISTRATION: u32 = 1;
const NO_FLAGS: TransactionFlags = TransactionFlags::empty();

/// One of the bridge's own objects. Calls to it run at their caller's priority, whatever that is.
pub fn own_object(ptr: u64) -> FlatObject {
    let flags = 19 | FlatObject::ACCEPTS_FDS | FlatObject::INHERIT_RT;
    FlatObject::local(PtrCookie { ptr, cookie: 0 }, true, flags)
}

/// The local service manager, for as long as it lives.
struct Manager {
    /// `None` stands for HIDL.
    dialect: Option<Dialect>,
    /// Its death is watched through this.
    handle: Reference,
    /// The names whose registrations it reports.
    watched: BTreeSet<String>,
}

pub struct Porter {
    name: String,
    pub opens: BySide<Arc<Open>>,
    manager: Mutex<Option<Manager>>,
    /// The serials of the devices that are being introduced.
    newcomers: Mutex<BTreeSet<u64>>,
}

/// Returns the API level of this VM's service manager.
fn become_bridge(open: &Open) -> Result<Option<u32>> {
    match open.device()?.ioctl(Ioctl::BecomeBridge(0)) {
        Ok(Ioctl::BecomeBridge(level)) => Ok(Some(level)),
        Ok(_) => Err(MALFORMED),
        Err(error) => match error.raw_os_error() {
            Some(libc::EOPNOTSUPP) => Ok(None),
            Some(libc::EINVAL) => Err(Error::Invalid("upgrade the module and the daemon")),
            Some(libc::EBUSY) => Err(Error::Invalid("a bridge or a manager is running there")),
            _ => Err(Error::System("become the manager of the host's context", error)),
        },
    }
}

impl Porter {
    pub fn new(name: &str) -> Result<Option<Self>> {
        let opens = BySide([Open::new(Side::Local, name)?, Open::new(Side::Remote, name)?]);
        let (level, (manager, newcomers)) =
            (become_bridge(&opens[Side::Remote])?, Default::default());
        Ok(level.map(|_| Self { name: name.into(), opens, manager, newcomers }))
    }

    /// Whether a call to the porter is for itself, and not for the local manager.
    pub fn keeps(&self, call: &Received) -> bool {
        call.open.side == Side::Local || matches!(call.header.code, INTRODUCE | WATCH)
    }

    /// Anybody who can find the porter can call it.
    pub fn serve(&self, talk: &mut Talk, call: Received) -> Result<()> {
        let remote = &self.opens[Side::Remote];
        let reply = match call.header.code {
            ON_REGISTRATION if call.is_oneway() => return remote.write(Command::Revise),
            _ if call.is_oneway() => return Ok(()),
            INTRODUCE => self.admit(&call),
            WATCH if call.open.side == Side::Remote => {
                let name = call.contents.message.parcel.reader().string().or(Err(MALFORMED));
                let reports = name.and_then(|name| self.watch(name));
                reports.map(|reports| Parcel::default().with_i32(reports.into()))
            }
            WHICH_INTERFACE => Ok(Parcel::default().with_str("android.os.IServiceCallback")),
            _ => return talk.answer_status(libc::EBADMSG),
        };
        talk.free(call);
        match reply {
            Ok(parcel) => talk.answer(parcel, NO_FLAGS),
            Err(Error::Dead) => talk.answer_dead(),
            Err(error) => {
                crate::log::warn(format_args!("{}: {error}", self.name));
                talk.answer_failed()
            }
        }
    }

    fn admit(&self, call: &Received) -> Result<Parcel> {
        let serial = u64::read_from_suffix(&call.contents.message.parcel.data).map(|it| it.1);
        let is_ours = call.header.sender_pid.cast_unsigned() == std::process::id();
        if !is_ours || !serial.is_ok_and(|serial| lock(&self.newcomers).remove(&serial)) {
            return Err(Error::Invalid("a stranger has asked to be introduced"));
        }
        if let Some(ferry) = call.handle() {
            call.open.write(Command::Acquire(ferry))?;
            call.open.ferry.get_or_init(|| ferry);
        }
        let ferry = *call.open.ferry.get().ok_or(MALFORMED)?;
        Ok(Parcel::default().with_object(FlatObject::remote(ferry, true, 0)))
    }

    /// Opens a device that can reach the ferry. The first on each side must be the ferry.
    pub fn open(&self, side: Side) -> Result<Arc<Open>> {
        let open = Open::new(side, &self.name)?;
        let found = (side == Side::Local).then(|| self.find(&open)).transpose()?;
        let mut parcel = Parcel::default();
        if self.opens[side].ferry.get().is_none() {
            parcel = parcel.with_object(own_object(DOOR));
        }
        parcel.data.extend(open.serial.as_bytes());
        let target = found.as_ref().map_or(Handle::MANAGER, |porter| porter.handle);
        lock(&self.newcomers).insert(open.serial);
        let reply = self.ask(&open, Call { target, code: INTRODUCE, message: parcel.into() });
        if lock(&self.newcomers).remove(&open.serial) {
            return Err(reply
                .err()
                .unwrap_or(Error::Invalid("another process has the bridge's name")));
        }
        let reply = reply?;
        if let Some(ferry) = reply.handle() {
            open.write(Command::Acquire(ferry))?;
            open.ferry.get_or_init(|| ferry);
        }
        Ok(open)
    }

    fn ask(&self, open: &Arc<Open>, call: Call) -> Result<Received> {
        let mut talk = Talk::new(open);
        let _sent = talk.post_own(call, NO_FLAGS)?;
        talk.await_reply(|talk, event| match event {
            Event::Call(call) => self.serve(talk, call),
            _ => Ok(()),
        })
    }

    /// Calls the local manager, and reads its reply. `what` says what that is for.
    fn request<T>(
        &self,
        open: &Arc<Open>,
        (what, call): (String, Call),
        read: impl FnOnce(&Message) -> Result<Option<T>, manager::Error>,
    ) -> Result<(T, Received)> {
        let reply = match self.ask(open, call) {
            Err(error @ Error::Failed(_)) => return Err(Error::Manager(what, error.to_string())),
            other => other?,
        };
        let message = &reply.contents.message;
        let why = match status(&reply).map_or_else(|| read(message), Err) {
            Ok(Some(value)) => return Ok((value, reply)),
            Ok(None) => "the answer is no".into(),
            Err(error) => exception_text(&message.parcel).unwrap_or_else(|| error.to_string()),
        };
        Err(Error::Manager(what, why.escape_debug().collect()))
    }

    /// Gives a local device a handle to the porter.
    fn find(&self, open: &Arc<Open>) -> Result<Reference> {
        let dialect = self.with_manager(|manager| Ok(manager.dialect))?;
        let (object, _reply) = match dialect {
            Some(dialect) => {
                let asked = (format!("find {AIDL_NAME}"), dialect.check(AIDL_NAME).into());
                let read = |reply: &Message| dialect.read_check(&reply.parcel);
                self.request(open, asked, |reply| Ok(read(reply)?.map(|it| it.object)))?
            }
            None => {
                let call = hidl::get(HIDL_INTERFACE, HIDL_INSTANCE);
                self.request(open, (format!("find {HIDL_INTERFACE}"), call), hidl::read_object)?
            }
        };
        Reference::strong(open, object.handle().ok_or(MALFORMED)?)
    }

    /// Makes sure that the host hears of the death of the manager that it is about to call.
    pub fn meet_manager(&self) -> Result<()> {
        self.with_manager(|_| Ok(()))
    }

    fn with_manager<T>(&self, act: impl FnOnce(&mut Manager) -> Result<T>) -> Result<T> {
        let mut manager = lock(&self.manager);
        match &mut *manager {
            Some(manager) => act(manager),
            None => act(manager.insert(self.register()?)),
        }
    }

    fn register(&self) -> Result<Manager> {
        let (open, porter) = (&self.opens[Side::Local], own_object(PORTER));
        let dialect = (self.name != "hwbinder").then(|| self.dialect()).transpose()?;
        match dialect {
            Some(dialect) => {
                let call = dialect.add(AIDL_NAME, porter.into()).into();
                self.request(open, (format!("add {AIDL_NAME}"), call), aidl_success)?
            }
            None => {
                let call =
                    hidl::add(HIDL_INSTANCE, porter, &[HIDL_INTERFACE, hidl::BASE].map(Into::into));
                self.request(open, (format!("add {HIDL_INTERFACE}"), call), hidl_success)?
            }
        };
        let handle = Reference::weak(open, Handle::MANAGER)?;
        let watch = HandleCookie { handle: handle.handle, cookie: PORTER };
        open.write(Command::RequestDeathNotification(watch))?;
        Ok(Manager { dialect, handle, watched: BTreeSet::new() })
    }

    fn dialect(&self) -> Result<Dialect> {
        let level = become_bridge(&self.opens[Side::Remote])?;
        let dialect = level.and_then(|level| Dialect::new(level, &self.name));
        let dialect =
            dialect.ok_or(Error::Invalid("the bridge is too old for this android_api"))?;
        dialect.negotiate(|code, parcel| {
            Ok(status(&self.ask(&self.opens[Side::Local], (code, parcel).into())?))
        })
    }

    /// Returns whether the manager will report the registrations of this name.
    fn watch(&self, name: String) -> Result<bool> {
        let (open, porter) = (&self.opens[Side::Local], own_object(PORTER));
        let what = format!("report {}", name.escape_debug());
        self.with_manager(|Manager { dialect, watched, .. }| {
            if watched.contains(&name) {
                return Ok(true);
            }
            if let Some(dialect) = dialect {
                let Some(call) = dialect.subscribe(&name, porter.into()) else { return Ok(false) };
                self.request(open, (what, call.into()), aidl_success)?;
            } else {
                let (interface, instance) = name.split_once('/').ok_or(MALFORMED)?;
                let call = hidl::subscribe(interface, instance, porter);
                self.request(open, (what, call), hidl_success)?;
            }
            Ok(watched.insert(name))
        })
    }

    pub fn forget_manager(&self) -> Result<()> {
        if let Some(Manager { handle, .. }) = lock(&self.manager).take() {
            let watch = HandleCookie { handle: handle.handle, cookie: PORTER };
            self.opens[Side::Local].write(Command::ClearDeathNotification(watch))?;
        }
        self.opens[Side::Remote].write(Command::Revise)
    }
}

fn status(reply: &Received) -> Option<manager::Error> {
    let word = reply.contents.message.parcel.reader().i32();
    let is_status = reply.header.flags.contains(TransactionFlags::STATUS_CODE);
    is_status.then(|| word.map_or_else(|error| error, manager::Error::Status))
}

fn aidl_success(reply: &Message) -> Result<Option<()>, manager::Error> {
    read_exception(&mut reply.parcel.reader()).map(Some)
}

fn hidl_success(reply: &Message) -> Result<Option<()>, manager::Error> {
    Ok(hidl::read_bool(reply)?.then_some(()))
}
