// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! Declares the wire format once, for Rust and for C.

use std::fmt::Write;

use crate::CARRIER_TAG;
use crate::wire::{CONSTANTS, STRUCTS};

pub(crate) struct Constant {
    pub name: &'static str,
    pub value: u32,
}

pub(crate) struct Struct {
    pub name: &'static str,
    /// The name and the size of each.
    pub fields: &'static [(&'static str, usize)],
}

macro_rules! constants {
    ($($(#[$meta:meta])* $name:ident = $value:expr;)*) => {
        $($(#[$meta])* pub const $name: u32 = $value;)*

        pub(crate) const CONSTANTS: &[$crate::header::Constant] =
            &[$($crate::header::Constant { name: stringify!($name), value: $name },)*];
    };
}

macro_rules! plain {
    ($($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty,)* })*) => {
        $(
            $(#[$meta])*
            #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
            #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::Immutable)]
            #[repr(C)]
            pub struct $name { $($(#[$doc])* pub $field: $type,)* }
        )*
    };
}

macro_rules! structs {
    ($($(#[$meta:meta])* $name:ident { $($(#[$doc:meta])* $field:ident: $type:ty,)* })*) => {
        $crate::header::plain! { $($(#[$meta])* $name { $($(#[$doc])* $field: $type,)* })* }

        pub(crate) const STRUCTS: &[$crate::header::Struct] = &[$($crate::header::Struct {
            name: stringify!($name),
            fields: &[$((stringify!($field), size_of::<$type>()),)*],
        },)*];
    };
}

pub(crate) use {constants, plain, structs};

/// The text of the guest driver's `virtio_binder.h`.
pub fn c_header() -> String {
    let mut text = format!(
        "/* SPDX-License-Identifier: GPL-2.0 OR BSD-3-Clause */\n\
         /* Written by `cargo xtask header`. docs/development/protocol.md gives the meaning. */\n\
         #ifndef _VIRTIO_BINDER_H\n#define _VIRTIO_BINDER_H\n\n\
         #include <linux/types.h>\n\n\
         #define VIRTIO_BINDER_CARRIER_TAG \"{CARRIER_TAG}\"\n"
    );
    // Writing to a `String` cannot fail.
    for Constant { name, value } in CONSTANTS {
        let _ = writeln!(text, "#define VIRTIO_BINDER_{name} {value}");
    }
    // `IntoBytes` has shown that none has padding, so C lays each out as Rust does.
    for Struct { name, fields } in STRUCTS {
        let words: String = name.chars().flat_map(snake_case).collect();
        let _ = writeln!(text, "\nstruct virtio_binder{words} {{");
        for (field, size) in *fields {
            let _ = writeln!(text, "\t__le{} {field};", size * 8);
        }
        text += "};\n";
    }
    text + "\n#endif\n"
}

fn snake_case(letter: char) -> impl Iterator<Item = char> {
    letter.is_ascii_uppercase().then_some('_').into_iter().chain([letter.to_ascii_lowercase()])
}
