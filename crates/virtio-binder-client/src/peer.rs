// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A host program as a binder process: it serves objects, calls them and finds them by name.

use std::path::Path;
use std::sync::Arc;

use binder_abi::{FlatObject, Handle, PtrCookie};
use binder_service_manager::{Dialect, Service, Stability};

use crate::runtime::{Local, Remote, Runtime};
use crate::transport::Transport;
use crate::{Error, Message, Payload, Result, Values};

/// A binder process. Dropping it is that process's death.
///
/// It serves calls on threads of its own, as many as 16, and a nested call on the thread that
/// waits for the reply.
pub struct Peer(Arc<Runtime>);

impl Drop for Peer {
    fn drop(&mut self) {
        self.0.shut_down();
    }
}

impl Peer {
    /// Attaches to the socket of one of the daemon's VMs and opens a device. The guests that it
    /// talks to have this Android API level, from 29 to 37.
    ///
    /// It takes up the VM's windows, if it may list the socket's directory.
    pub fn attach(socket: &Path, device: &str, api_level: u32) -> Result<Self> {
        let dialect = Dialect::new(api_level, device)
            .ok_or(Error::Unsupported("the API level must be from 29 to 37"))?;
        Runtime::start(socket, device, dialect).map(Self)
    }

    /// What it runs on, for a program that also plays the VMM.
    pub fn transport(&self) -> &Transport {
        self.0.transport()
    }

    /// Makes an object. It lives while a [`Binder`] here or a handle elsewhere refers to it.
    ///
    /// `handler` gets the calls that name `interface`. If it fails, the caller gets a status:
    /// that of a [`ParcelError::Status`](crate::ParcelError::Status), or else `UNKNOWN_ERROR`. If its
    /// reply cannot be sent, for lack of room or of descriptors, that is `FAILED_TRANSACTION`.
    pub fn serve(
        &self,
        interface: &str,
        handler: impl Fn(&mut Call<'_>) -> Result<Message> + Send + Sync + 'static,
    ) -> Binder {
        Object::Local(self.0.add_local(interface, Box::new(handler))).into()
    }

    /// Begins a call to an interface.
    ///
    /// On `vndbinder` it has the vendor's header, unless [`Self::look_up`] or [`Self::register`] has
    /// found that the service manager there wants the system's, as rsbinder's does.
    pub fn request(&self, interface: &str) -> Message {
        let dialect = self.0.dialect();
        Message::new(dialect, dialect.header(interface))
    }

    /// Whatever has handle 0, for a service manager that this crate has no dialect for.
    pub fn manager(&self) -> Binder {
        // It needs no reference, and releasing one that was never taken does nothing.
        let remote = Remote { runtime: Arc::clone(&self.0), handle: Handle::MANAGER };
        Object::Remote(Arc::new(remote)).into()
    }

    fn ask_manager(&self, (code, payload): (u32, Payload)) -> Result<Message> {
        self.0.call(Handle::MANAGER, code, &Message::new(self.0.dialect(), payload))
    }

    fn managers_dialect(&self) -> Result<Dialect> {
        self.0.negotiate(|code, payload| match self.ask_manager((code, payload)) {
            Err(Error::Parcel(error)) => Ok(Some(error)),
            other => other.map(|_| None),
        })
    }

    /// Asks the service manager for a name, and does not wait for it to appear.
    pub fn look_up(&self, name: &str) -> Result<Option<Binder>> {
        let dialect = self.managers_dialect()?;
        let reply = self.ask_manager(dialect.check(name))?;
        dialect.read_check(&reply.payload)?.map(|service| reply.find(service)).transpose()
    }

    /// Registers an object with the service manager, in place of any that has the name.
    pub fn register(&self, name: &str, binder: &Binder) -> Result<()> {
        self.0.check_own(binder)?;
        self.ask_manager(self.managers_dialect()?.add(name, binder.service()))?.results().map(drop)
    }
}

/// A call to an object of this process.
#[non_exhaustive]
pub struct Call<'a> {
    /// The method's number. AIDL's first is 1.
    pub code: u32,
    /// The caller's uid, as the daemon's policy shows it.
    pub uid: u32,
    /// What follows the interface's name.
    pub arguments: Values<'a>,
}

impl Call<'_> {
    /// Begins a reply that reports success.
    pub fn reply(&self) -> Message {
        Message::new(self.arguments.message.dialect, Payload::default().with_i32(0))
    }
}

#[derive(Clone)]
pub(crate) enum Object {
    Local(Arc<Local>),
    Remote(Arc<Remote>),
}

/// A strong reference to an object, in this process or another.
#[derive(Clone)]
pub struct Binder(pub(crate) Object, pub(crate) Option<Stability>);

impl From<Object> for Binder {
    fn from(object: Object) -> Self {
        Self(object, None)
    }
}

impl Binder {
    /// Marks an object of this process as VINTF-stable, as `@VintfStability` does for a HAL.
    ///
    /// A client in another partition than the object's refuses to call any other, with `BAD_TYPE`.
    /// Android's service manager registers it only under a name that the VINTF manifest declares.
    /// An object of another process keeps the stability that it came with.
    #[must_use]
    pub fn vintf_stable(self) -> Self {
        match self.0 {
            Object::Local(_) => Self(self.0, Some(Stability::VINTF)),
            Object::Remote(_) => self,
        }
    }

    /// Whether it is marked as VINTF-stable.
    pub fn is_vintf_stable(&self) -> bool {
        self.1 == Some(Stability::VINTF)
    }

    pub(crate) fn service(&self) -> Service {
        let mut service = Service::from(self.flat());
        service.stability = self.1;
        service
    }

    pub(crate) fn flat(&self) -> FlatObject {
        // The worst minimum priority, which changes no thread's.
        const FLAGS: u32 = 0x7f | FlatObject::ACCEPTS_FDS;
        match &self.0 {
            Object::Local(local) => {
                FlatObject::local(PtrCookie { ptr: local.id, cookie: 0 }, true, FLAGS)
            }
            Object::Remote(remote) => FlatObject::remote(remote.handle, true, FLAGS),
        }
    }

    /// Makes a call and waits for its reply.
    pub fn call(&self, code: u32, message: &Message) -> Result<Message> {
        match &self.0 {
            Object::Local(local) => local.answer(code, 0, message),
            Object::Remote(remote) => remote.runtime.call(remote.handle, code, message),
        }
    }

    /// Makes a oneway call.
    pub fn send(&self, code: u32, message: &Message) -> Result<()> {
        match &self.0 {
            Object::Local(local) => local.answer(code, 0, message).map(drop),
            Object::Remote(remote) => remote.runtime.send(remote.handle, code, message),
        }
    }

    /// Runs `callback` on one of the peer's threads once the object's process has died, which may
    /// be at once. Until then the peer keeps a reference to the object.
    pub fn on_death(&self, callback: impl FnOnce() + Send + 'static) -> Result<()> {
        match &self.0 {
            Object::Local(_) => Err(Error::Unsupported("an object of this process dies with it")),
            Object::Remote(remote) => remote.runtime.watch(remote, Box::new(callback)),
        }
    }
}
