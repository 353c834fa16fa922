// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Generates Rust from the AIDL files.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    Ok(rsbinder_aidl::Builder::new().source("aidl").output("demo.rs").generate()?)
}
