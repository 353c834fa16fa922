// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The `vhost-binder` command.

fn main() -> std::process::ExitCode {
    vhost_binder::main()
}
