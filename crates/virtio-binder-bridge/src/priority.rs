// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A thread runs at the priority of the call that it is sending on, and so passes that along. This
//! keeps the bridge's own errands from disturbing it.

use std::sync::LazyLock;

/// `struct sched_attr`. It is only read and written back.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Attributes([u64; 6]);

/// What the process was started with. The first use is before any call has come.
static OWN: LazyLock<Attributes> = LazyLock::new(current);

fn current() -> Attributes {
    let mut attributes = Attributes([0; 6]);
    let (pointer, size) = (attributes.0.as_mut_ptr(), size_of::<Attributes>());
    // SAFETY: the kernel writes no more than `size` bytes.
    unsafe { libc::syscall(libc::SYS_sched_getattr, 0, pointer, size, 0) };
    attributes
}

/// Without the resource limits for it, this fails and no priority is lent in the first place.
fn set(mut wanted: Attributes) {
    let now = current();
    // These are the flags. Android's driver sets one that only a privileged thread may clear.
    wanted.0[1] = now.0[1];
    if wanted != now {
        // SAFETY: the kernel reads no more than the size that it has put in there itself.
        unsafe { libc::syscall(libc::SYS_sched_setattr, 0, wanted.0.as_mut_ptr(), 0) };
    }
}

/// Undoes whatever `errand` does to the thread's priority.
pub fn keeping<T>(errand: impl FnOnce() -> T) -> T {
    let before = current();
    let result = errand();
    set(before);
    result
}

/// Runs `errand` at the process's own priority.
pub fn unlent<T>(errand: impl FnOnce() -> T) -> T {
    keeping(|| {
        set(*OWN);
        errand()
    })
}
