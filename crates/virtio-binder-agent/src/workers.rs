// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Threads for whatever can block, and the way back from any thread to the event loop.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::mpsc::{Receiver, Sender, channel};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};

use rustix::event::{EventfdFlags, eventfd};

/// A file can block a thread for good. Past this many, jobs wait for a thread.
const MOST_THREADS: usize = 1024;
const MOST_IDLE: usize = 2;

/// The sending end of a channel that an event loop can wait for.
pub struct Poster<T> {
    sender: Sender<T>,
    bell: Arc<OwnedFd>,
}

impl<T> Clone for Poster<T> {
    fn clone(&self) -> Self {
        Self { sender: self.sender.clone(), bell: Arc::clone(&self.bell) }
    }
}

impl<T> Poster<T> {
    pub fn post(&self, item: T) {
        // Each fails only if nobody would look.
        if self.sender.send(item).is_ok() {
            let _ = rustix::io::write(&self.bell, &1u64.to_ne_bytes());
        }
    }

    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

/// Its receiving end.
pub struct Mailbox<T> {
    receiver: Receiver<T>,
    bell: Arc<OwnedFd>,
}

impl<T> Mailbox<T> {
    pub fn new() -> io::Result<(Poster<T>, Self)> {
        let bell = Arc::new(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?);
        let (sender, receiver) = channel();
        Ok((Poster { sender, bell: Arc::clone(&bell) }, Self { receiver, bell }))
    }

    /// Readable once something has been posted.
    pub fn bell(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }

    pub fn take_all(&self) -> Vec<T> {
        // This fails only if it has not rung.
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        self.receiver.try_iter().collect()
    }
}

#[derive(Default)]
struct Pool {
    jobs: VecDeque<Box<dyn FnOnce() + Send>>,
    threads: usize,
    idle: usize,
    is_ending: bool,
}

/// Starts a thread whenever none is idle, so that a job that blocks holds up no other.
#[derive(Default)]
pub struct Workers(Arc<(Mutex<Pool>, Condvar)>);

fn lock(pool: &Mutex<Pool>) -> MutexGuard<'_, Pool> {
    pool.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Workers {
    pub fn run(&self, job: impl FnOnce() + Send + 'static) {
        let mut pool = lock(&self.0.0);
        pool.jobs.push_back(Box::new(job));
        if pool.jobs.len() <= pool.idle {
            drop(pool);
            self.0.1.notify_one();
        } else if pool.threads < MOST_THREADS {
            let shared = Arc::clone(&self.0);
            let builder = std::thread::Builder::new().name("binder-files".into());
            // If this fails, the job waits for the next thread.
            let started = builder.stack_size(128 << 10).spawn(move || work(&shared.0, &shared.1));
            pool.threads += usize::from(started.is_ok());
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        lock(&self.0.0).is_ending = true;
        self.0.1.notify_all();
    }
}

fn work(shared: &Mutex<Pool>, has_jobs: &Condvar) {
    let mut pool = lock(shared);
    loop {
        if let Some(job) = pool.jobs.pop_front() {
            drop(pool);
            job();
            pool = lock(shared);
        } else if pool.idle < MOST_IDLE && !pool.is_ending {
            pool.idle += 1;
            pool = has_jobs.wait(pool).unwrap_or_else(PoisonError::into_inner);
            pool.idle -= 1;
        } else {
            pool.threads -= 1;
            return;
        }
    }
}
