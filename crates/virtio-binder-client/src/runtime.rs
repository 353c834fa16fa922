// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What libbinder does for a guest's program: threads, reference counts and the loop of returns.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::path::Path;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError, Weak};

use binder_abi::{Command, Handle, HandleCookie, Ioctl, Return, TransactionData, TransactionFlags};
use binder_service_manager::Dialect;

use crate::peer::Object;
use crate::transport::Transport;
use crate::{
    Binder, Call, Connection, Error, Message, ParcelError, Payload, Process, Result, Wait,
};

const PING: u32 = u32::from_be_bytes(*b"_PNG");
const INTERFACE: u32 = u32::from_be_bytes(*b"_NTF");
const LAST_METHOD: u32 = 0x00ff_ffff;
const UNKNOWN_ERROR: i32 = i32::MIN;
const BAD_TYPE: i32 = i32::MIN + 1;
const FAILED_TRANSACTION: i32 = i32::MIN + 2;

type Handler = Box<dyn Fn(&mut Call<'_>) -> Result<Message> + Send + Sync>;
type Mourner = Box<dyn FnOnce() + Send>;

/// A handle that is kept until its death, and who is to hear of that.
type Watch = (Arc<Remote>, Vec<Mourner>);

thread_local! {
    /// The tid that this thread has in each runtime that it is within, by the runtime's address.
    static TIDS: RefCell<HashMap<*const Runtime, u32>> = RefCell::default();
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

pub struct Local {
    pub id: u64,
    runtime: Weak<Runtime>,
    interface: String,
    handler: Handler,
}

impl Local {
    pub fn answer(&self, code: u32, uid: u32, message: &Message) -> Result<Message> {
        let empty = Message::new(message.dialect, Payload::default());
        match code {
            PING => Ok(empty),
            INTERFACE => Ok(empty.with_str(&self.interface)),
            0..=LAST_METHOD => {
                let mut arguments = message.values();
                if message.dialect.read_header(&mut arguments.reader)? != self.interface {
                    return Err(ParcelError::Status(BAD_TYPE).into());
                }
                (self.handler)(&mut Call { code, uid, arguments })
            }
            _ => Err(ParcelError::UNKNOWN_METHOD.into()),
        }
    }
}

impl Drop for Local {
    fn drop(&mut self) {
        if let Some(runtime) = self.runtime.upgrade() {
            lock(&runtime.locals).remove(&self.id);
        }
    }
}

/// Holds one strong count of its handle.
pub struct Remote {
    pub runtime: Arc<Runtime>,
    pub handle: Handle,
}

impl Drop for Remote {
    fn drop(&mut self) {
        // This fails only if the whole process has gone.
        let _ = self.runtime.write(&[Command::Release(self.handle)]);
    }
}

pub struct Runtime {
    /// What the API level and the device say, and what the service manager was last found to speak.
    dialects: (Dialect, Mutex<Dialect>),
    connection: Connection,
    process: Process,
    spare_tids: Mutex<Vec<u32>>,
    /// By tid: returns that came along with an outcome, and are for the call beneath.
    unread: Mutex<HashMap<u32, VecDeque<Return>>>,
    last_tid: AtomicU32,
    last_local: AtomicU64,
    locals: Mutex<HashMap<u64, Weak<Local>>>,
    /// One reference for each `BR_INCREFS` whose `BR_DECREFS` has not been handled.
    exported: Mutex<HashMap<u64, Vec<Arc<Local>>>>,
    mourners: Mutex<HashMap<u64, Watch>>,
}

impl Runtime {
    pub fn start(socket: &Path, device: &str, dialect: Dialect) -> Result<Arc<Self>> {
        let connection = Connection::with_files(socket)?;
        let name = std::fs::read_to_string("/proc/self/comm").unwrap_or_default();
        let process = connection.open_named_process(
            device,
            std::process::id().cast_signed(),
            1 << 20,
            name.trim_end(),
        )?;
        let runtime = Arc::new(Self {
            dialects: (dialect, Mutex::new(dialect)),
            connection,
            process,
            spare_tids: Mutex::default(),
            unread: Mutex::default(),
            last_tid: AtomicU32::default(),
            last_local: AtomicU64::default(),
            locals: Mutex::default(),
            exported: Mutex::default(),
            mourners: Mutex::default(),
        });
        runtime.with_tid(|tid| runtime.process.thread(tid).ioctl(Ioctl::SetMaxThreads(15)))?;
        runtime.spawn_looper(Command::EnterLooper)?;
        Ok(runtime)
    }

    pub fn dialect(&self) -> Dialect {
        *lock(&self.dialects.1)
    }

    pub fn negotiate(
        &self,
        ask: impl FnMut(u32, Payload) -> Result<Option<ParcelError>>,
    ) -> Result<Dialect> {
        self.dialects.0.negotiate(ask).inspect(|&dialect| *lock(&self.dialects.1) = dialect)
    }

    pub fn transport(&self) -> &Transport {
        self.connection.transport()
    }

    pub fn shut_down(&self) {
        self.transport().disconnect();
        // Objects may hold handles, which hold this.
        let held = (
            std::mem::take(&mut *lock(&self.exported)),
            std::mem::take(&mut *lock(&self.mourners)),
        );
        drop(held);
    }

    fn new_tid(&self) -> u32 {
        self.last_tid.fetch_add(1, Relaxed) + 1
    }

    /// Runs `act` as the binder thread that this one already is, or else as a spare one.
    fn with_tid<T>(&self, act: impl FnOnce(u32) -> T) -> T {
        let key = std::ptr::from_ref(self);
        if let Some(tid) = TIDS.with_borrow(|tids| tids.get(&key).copied()) {
            return act(tid);
        }
        self.with_spare_tid(|tid| {
            TIDS.with_borrow_mut(|tids| tids.insert(key, tid));
            let result = act(tid);
            TIDS.with_borrow_mut(|tids| tids.remove(&key));
            result
        })
    }

    fn with_spare_tid<T>(&self, act: impl FnOnce(u32) -> T) -> T {
        let tid = lock(&self.spare_tids).pop().unwrap_or_else(|| self.new_tid());
        let result = act(tid);
        lock(&self.spare_tids).push(tid);
        result
    }

    /// Runs commands that concern the whole process. A spare thread has no unread error that
    /// would stop them.
    fn write(&self, commands: &[Command]) -> Result<()> {
        self.with_spare_tid(|tid| {
            self.process.thread(tid).exchange(commands, &Payload::default(), Wait::No).map(drop)
        })
    }

    fn free(&self, received: &TransactionData) -> Result<()> {
        drop(self.process.take_files(received));
        loop {
            match self.write(&[Command::FreeBuffer(received.buffer)]) {
                Err(Error::Refused(binder_abi::Errno::EINTR)) => {}
                other => return other,
            }
        }
    }

    fn spawn_looper(self: &Arc<Self>, command: Command) -> Result<()> {
        let runtime = Arc::clone(self);
        let serve = move || -> Result<()> {
            let tid = runtime.new_tid();
            TIDS.with_borrow_mut(|tids| tids.insert(Arc::as_ptr(&runtime), tid));
            runtime.talk(tid, &[command], None)?;
            loop {
                runtime.outcome(tid, false)?;
            }
        };
        std::thread::Builder::new().name("binder".into()).spawn(serve)?;
        Ok(())
    }

    pub fn add_local(self: &Arc<Self>, interface: &str, handler: Handler) -> Arc<Local> {
        let id = self.last_local.fetch_add(1, Relaxed) + 1;
        let local = Arc::new(Local {
            id,
            runtime: Arc::downgrade(self),
            interface: interface.into(),
            handler,
        });
        lock(&self.locals).insert(id, Arc::downgrade(&local));
        local
    }

    fn local(&self, id: u64) -> Result<Arc<Local>> {
        lock(&self.locals).get(&id).and_then(Weak::upgrade).ok_or(Error::Malformed)
    }

    /// Another peer's numbers would name other objects here.
    pub fn check_own(&self, binder: &Binder) -> Result<()> {
        let owner = match &binder.0 {
            Object::Local(local) => local.runtime.as_ptr(),
            Object::Remote(remote) => Arc::as_ptr(&remote.runtime),
        };
        std::ptr::eq(owner, self)
            .then_some(())
            .ok_or(Error::Unsupported("the object is of another peer"))
    }

    pub fn watch(&self, remote: &Arc<Remote>, mourner: Mourner) -> Result<()> {
        let (handle, cookie) = (remote.handle, remote.handle.0.into());
        let mut mourners = lock(&self.mourners);
        mourners.entry(cookie).or_insert_with(|| (Arc::clone(remote), Vec::new())).1.push(mourner);
        self.write(&[Command::RequestDeathNotification(HandleCookie { handle, cookie })])
    }

    fn mourn(&self, cookie: u64) -> Result<()> {
        let mut mourners = lock(&self.mourners);
        let (remote, callbacks) = mourners.remove(&cookie).ok_or(Error::Malformed)?;
        let clear = Command::ClearDeathNotification(HandleCookie { handle: remote.handle, cookie });
        self.write(&[clear, Command::DeadBinderDone(cookie)])?;
        drop(mourners);
        for callback in callbacks {
            contain(callback);
        }
        Ok(())
    }

    pub fn call(self: &Arc<Self>, handle: Handle, code: u32, message: &Message) -> Result<Message> {
        let header = TransactionData {
            target: handle.0.into(),
            code,
            flags: TransactionFlags::ACCEPT_FDS,
            ..TransactionData::default()
        };
        let Return::Reply(data) = self.transact(Command::Transaction(header), message, true)?
        else {
            return Err(Error::Malformed);
        };
        let reply = self.receive(&data);
        self.free(&data)?;
        let reply = reply?;
        if data.flags.contains(TransactionFlags::STATUS_CODE) {
            return Err(ParcelError::Status(reply.values().i32()?).into());
        }
        Ok(reply)
    }

    pub fn send(self: &Arc<Self>, handle: Handle, code: u32, message: &Message) -> Result<()> {
        let header = TransactionData {
            target: handle.0.into(),
            code,
            flags: TransactionFlags::ONE_WAY,
            ..TransactionData::default()
        };
        self.transact(Command::Transaction(header), message, false).map(drop)
    }

    fn transact(
        self: &Arc<Self>,
        command: Command,
        message: &Message,
        awaits_reply: bool,
    ) -> Result<Return> {
        message.objects.iter().try_for_each(|binder| self.check_own(binder))?;
        self.with_tid(|tid| {
            self.talk(tid, &[command], Some(message))?;
            match self.outcome(tid, awaits_reply)? {
                Return::DeadReply => Err(Error::Dead),
                Return::FailedReply | Return::FrozenReply => Err(Error::Undelivered),
                outcome => Ok(outcome),
            }
        })
    }

    /// Writes and reads once. If that fails, the transaction among the commands has not been sent.
    fn talk(&self, tid: u32, commands: &[Command], message: Option<&Message>) -> Result<()> {
        let empty = Payload::default();
        let (payload, files) = message.map_or((&empty, &[][..]), |it| (&it.payload, &it.files));
        let thread = self.process.thread(tid);
        let returns = thread.start_with_files(commands, payload, files, Wait::Block)?.finish()?;
        lock(&self.unread).entry(tid).or_default().extend(returns);
        Ok(())
    }

    /// Deals with returns up to the outcome of a transaction.
    fn outcome(self: &Arc<Self>, tid: u32, awaits_reply: bool) -> Result<Return> {
        let next = || lock(&self.unread).get_mut(&tid)?.pop_front();
        loop {
            let Some(value) = next() else {
                self.talk(tid, &[], None)?;
                continue;
            };
            match value {
                // If the system has no thread to spare, the present ones go on serving.
                Return::SpawnLooper => _ = self.spawn_looper(Command::RegisterLooper),
                Return::Increfs(object) => {
                    let local = self.local(object.ptr)?;
                    lock(&self.exported).entry(object.ptr).or_default().push(local);
                    self.write(&[Command::IncrefsDone(object)])?;
                }
                Return::Acquire(object) => self.write(&[Command::AcquireDone(object)])?,
                Return::Decrefs(object) => drop(self.unexport(object.ptr)),
                Return::DeadBinder(cookie) => self.mourn(cookie)?,
                Return::Transaction(data) => self.serve(tid, &data)?,
                Return::TransactionComplete | Return::TransactionPendingFrozen if !awaits_reply => {
                    return Ok(value);
                }
                Return::Reply(_)
                | Return::DeadReply
                | Return::FailedReply
                | Return::FrozenReply => return Ok(value),
                _ => {}
            }
        }
    }

    /// Returns the reference, so that the object is not dropped under the lock.
    fn unexport(&self, id: u64) -> Option<Arc<Local>> {
        let mut exported = lock(&self.exported);
        let mut references = exported.remove(&id)?;
        let last = references.pop();
        exported.extend((!references.is_empty()).then_some((id, references)));
        last
    }

    fn receive(self: &Arc<Self>, data: &TransactionData) -> Result<Message> {
        let payload = self.process.payload(data)?;
        let objects = payload.objects().filter(|object| object.is_strong()).map(|object| {
            let Some(handle) = object.handle() else {
                return Ok(Object::Local(self.local(object.binder)?).into());
            };
            self.write(&[Command::Acquire(handle)])?;
            Ok(Object::Remote(Arc::new(Remote { runtime: Arc::clone(self), handle })).into())
        });
        let objects = objects.collect::<Result<_>>()?;
        let files = self.process.take_files(data).into_iter().map(Arc::new).collect();
        Ok(Message { dialect: self.dialect(), payload, objects, files })
    }

    fn serve(self: &Arc<Self>, tid: u32, data: &TransactionData) -> Result<()> {
        let answer = || {
            let reply = self.local(data.target)?.answer(
                data.code,
                data.sender_euid,
                &self.receive(data)?,
            )?;
            reply.objects.iter().try_for_each(|binder| self.check_own(binder)).map(|()| reply)
        };
        let outcome = contain(answer);
        // Only now, because this lets the next oneway call run.
        self.free(data)?;
        if data.flags.contains(TransactionFlags::ONE_WAY) {
            return Ok(());
        }
        let send = |reply: &Message, flags| {
            let header = TransactionData { flags, ..TransactionData::default() };
            self.talk(tid, &[Command::Reply(header)], Some(reply))
        };
        let fail = |status: i32| {
            let reply = Message::new(self.dialect(), Payload::default().with_i32(status));
            send(&reply, TransactionFlags::STATUS_CODE)
        };
        match &outcome {
            // The caller waits until it has been told something.
            Some(Ok(reply)) => {
                send(reply, TransactionFlags::empty()).or_else(|_| fail(FAILED_TRANSACTION))
            }
            Some(Err(Error::Parcel(ParcelError::Status(code)))) => fail(*code),
            Some(Err(_)) | None => fail(UNKNOWN_ERROR),
        }?;
        // If the daemon has failed the reply, it has told the caller.
        self.outcome(tid, false).map(drop)
    }
}

/// Runs the program's code. If that panics, the thread still has a caller to answer.
fn contain<T>(run: impl FnOnce() -> T) -> Option<T> {
    std::panic::catch_unwind(std::panic::AssertUnwindSafe(run)).ok()
}
