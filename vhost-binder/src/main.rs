// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The `vhost-binder` command.

#[global_allocator]
static HEAP: vhost_binder::Heap = vhost_binder::Heap;

fn main() -> std::process::ExitCode {
    vhost_binder::main()
}
