// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The names of HIDL services, such as `android.hardware.light@2.0::ILight/default`.

use super::flag::is_word;

const LONGEST: usize = 255;

/// One version of an interface.
#[derive(Clone, Copy)]
pub struct Interface<'a> {
    pub whole: &'a str,
    package: &'a str,
    pub name: &'a str,
}

pub struct Instance<'a> {
    pub interface: Interface<'a>,
    pub instance: &'a str,
}

impl<'a> Interface<'a> {
    pub fn parse(whole: &'a str) -> Option<Self> {
        let (package, rest) = whole.split_once('@')?;
        let (version, name) = rest.split_once("::")?;
        let (major, minor) = version.split_once('.')?;
        let is_number = |text: &str| is_word(text, "", LONGEST) && text.parse::<u16>().is_ok();
        (is_word(package, "._", LONGEST)
            && is_number(major)
            && is_number(minor)
            && is_word(name, "_", LONGEST))
        .then_some(Self { whole, package, name })
    }

    /// Whether they differ at most in their versions.
    pub fn is_like(&self, other: &Interface<'_>) -> bool {
        (self.package, self.name) == (other.package, other.name)
    }
}

impl<'a> Instance<'a> {
    pub fn parse(text: &'a str) -> Option<Self> {
        let (interface, instance) = text.split_once('/')?;
        let interface = Interface::parse(interface)?;
        is_word(instance, "_-./", LONGEST).then_some(Self { interface, instance })
    }
}
