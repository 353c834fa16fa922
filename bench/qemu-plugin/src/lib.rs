// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! A plugin for QEMU's emulator that writes the blocks of an x86-64 guest to a [`trace`].
//!
//! Its arguments are `trace=FILE,guest=INDEX`.

use std::ffi::{CStr, c_char, c_int, c_uint, c_void};
use std::os::fd::AsRawFd;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI32, AtomicU64};

use stopwatch::trace::{self, Block, Kind};

const PAGE: u64 = 4096;

/// One of QEMU's blocks or instructions, while it translates that.
type Handle = *const c_void;

// These are the same in QEMU 7 to 10.
unsafe extern "C" {
    fn qemu_plugin_register_vcpu_tb_trans_cb(id: u64, callback: unsafe extern "C" fn(u64, Handle));
    fn qemu_plugin_register_vcpu_tb_exec_cb(
        block: Handle,
        callback: extern "C" fn(c_uint, u64),
        flags: c_int,
        data: u64,
    );
    fn qemu_plugin_tb_vaddr(block: Handle) -> u64;
    fn qemu_plugin_tb_n_insns(block: Handle) -> usize;
    fn qemu_plugin_tb_get_insn(block: Handle, index: usize) -> Handle;
    fn qemu_plugin_insn_vaddr(instruction: Handle) -> u64;
    fn qemu_plugin_insn_haddr(instruction: Handle) -> *const u8;
    fn qemu_plugin_insn_size(instruction: Handle) -> usize;
}

/// The trace, and the index of this guest.
static OUTPUT: OnceLock<(&[AtomicU64], u8)> = OnceLock::new();

/// The version of QEMU's interface. QEMU 8 accepts at most 1, and QEMU 9 at least 2.
#[unsafe(export_name = "qemu_plugin_version")]
pub static VERSION: AtomicI32 = AtomicI32::new(1);

#[used]
#[unsafe(link_section = ".init_array")]
static ON_LOAD: extern "C" fn() = choose_version;

extern "C" fn choose_version() {
    // SAFETY: The name is a C string, and the result is only compared.
    if !unsafe { libc::dlsym(libc::RTLD_DEFAULT, c"qemu_plugin_scoreboard_new".as_ptr()) }.is_null()
    {
        VERSION.store(2, Relaxed);
    }
}

/// Returns 0 if the plugin can work.
///
/// # Safety
///
/// `arguments` must point to `count` C strings.
#[unsafe(no_mangle)]
pub unsafe extern "C" fn qemu_plugin_install(
    id: u64,
    _info: *const c_void,
    count: c_int,
    arguments: *const *const c_char,
) -> c_int {
    let argument = |key: &str| {
        (0..usize::try_from(count).ok()?).find_map(|index| {
            // SAFETY: The index is below `count`.
            unsafe { CStr::from_ptr(*arguments.add(index)) }.to_str().ok()?.strip_prefix(key)
        })
    };
    let guest = argument("guest=").and_then(|index| index.parse().ok());
    let Some(output) = argument("trace=").and_then(map).zip(guest) else { return 1 };
    OUTPUT.get_or_init(|| output);
    // SAFETY: The id is this plugin's, and the callback has the type that QEMU declares.
    unsafe { qemu_plugin_register_vcpu_tb_trans_cb(id, translate) };
    0
}

fn map(path: &str) -> Option<&'static [AtomicU64]> {
    let file = std::fs::File::options().read(true).write(true).open(path).ok()?;
    let (size, access) = (8 * trace::WORDS, libc::PROT_READ | libc::PROT_WRITE);
    file.set_len(size as u64).ok()?;
    // SAFETY: The kernel chooses the address, so nothing is replaced.
    let start = unsafe {
        libc::mmap(std::ptr::null_mut(), size, access, libc::MAP_SHARED, file.as_raw_fd(), 0)
    };
    // SAFETY: The mapping has that many words and is never removed, and others may change atomics.
    (start != libc::MAP_FAILED)
        .then(|| unsafe { std::slice::from_raw_parts(start.cast(), trace::WORDS) })
}

/// An instruction's bytes, or none if they are not within one page of RAM.
///
/// # Safety
///
/// QEMU must be translating the block, and the index must be within it.
unsafe fn bytes<'a>(block: Handle, index: usize) -> &'a [u8] {
    // SAFETY: The caller vouches for the handle, and the slice lies within the page that QEMU is
    // reading the instruction from.
    unsafe {
        let instruction = qemu_plugin_tb_get_insn(block, index);
        let (start, size) =
            (qemu_plugin_insn_haddr(instruction), qemu_plugin_insn_size(instruction));
        let fits = qemu_plugin_insn_vaddr(instruction) % PAGE + size as u64 <= PAGE;
        if start.is_null() || !fits { &[] } else { std::slice::from_raw_parts(start, size) }
    }
}

unsafe extern "C" fn translate(_id: u64, block: Handle) {
    // SAFETY: QEMU is translating the block until this returns.
    let (address, code) = unsafe {
        let code = (0..qemu_plugin_tb_n_insns(block)).map(|index| bytes(block, index));
        (qemu_plugin_tb_vaddr(block), code.collect::<Vec<_>>())
    };
    let has_mark = |kind: &Kind| code.contains(&&kind.instruction()[..]);
    let kind = match code[..] {
        // QEMU runs each further round of a `rep` as a block. A processor counts it once.
        [[0xf2 | 0xf3, rest @ ..]] if is_string_operation(rest) => return,
        [.., [0xf4]] => Kind::Halt,
        _ if address.cast_signed() < 0 => Kind::Kernel,
        _ => [Kind::Call, Kind::Pause].into_iter().find(has_mark).unwrap_or(Kind::User),
    };
    let Some(&(_, guest)) = OUTPUT.get() else { return };
    #[expect(clippy::cast_possible_truncation, reason = "a block has at most 512 instructions")]
    let entry = Block { address: address as u32, instructions: code.len() as u16, guest, kind };
    let word = u64::from_ne_bytes(entry.to_bytes());
    // SAFETY: As above. The callback reads no registers, and QEMU only passes the word on to it.
    unsafe { qemu_plugin_register_vcpu_tb_exec_cb(block, record, 0, word) };
}

fn is_string_operation(code: &[u8]) -> bool {
    matches!(code, [0xa4..=0xaf] | [0x40..=0x4f | 0x66, 0xa4..=0xaf])
}

extern "C" fn record(_vcpu: c_uint, word: u64) {
    let Some((words, _)) = OUTPUT.get() else { return };
    if words[trace::SWITCH].load(Relaxed) != 0 {
        let index = usize::try_from(words[trace::LENGTH].fetch_add(1, Relaxed));
        if let Some(place) = index.ok().and_then(|index| words[trace::BLOCKS..].get(index)) {
            place.store(word, Relaxed);
        }
    }
}
