// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The values of `--vm` and `--socket-group`.

use std::os::fd::RawFd;
use std::path::PathBuf;
use std::str::FromStr;

use crate::socket::Group;

/// Where a VM's VMM connects.
#[derive(Clone, Debug, PartialEq, Eq, derive_more::Display)]
pub enum Socket {
    #[display("{}", _0.display())]
    Path(PathBuf),
    /// A listening socket that the daemon has inherited.
    #[display("descriptor {_0}")]
    Fd(RawFd),
}

#[derive(Debug, thiserror::Error, PartialEq, Eq)]
pub enum FlagError {
    #[error("expected key=value, found {0:?}")]
    NotAPair(String),
    #[error("unknown key {0:?}: the keys are name, and socket or fd")]
    UnknownKey(String),
    #[error("{0} is given twice")]
    RepeatedKey(String),
    #[error("{0}= is missing or empty")]
    MissingKey(&'static str),
    #[error("fd= takes a number, and stands in place of socket=")]
    BadFd,
    #[error("a name has 1 to 64 letters, digits, '-' and '_'")]
    BadName,
    #[error("a group has a name or a number")]
    BadGroup,
}

/// Whether the text is of letters, digits and these signs.
pub(super) fn is_word(text: &str, signs: &str, longest: usize) -> bool {
    let is_plain = |letter: char| letter.is_ascii_alphanumeric() || signs.contains(letter);
    (1..=longest).contains(&text.len()) && text.chars().all(is_plain)
}

/// A VM's name goes into log lines and into a security context.
pub fn check_name(name: &str) -> Result<String, FlagError> {
    is_word(name, "-_", 64).then(|| name.into()).ok_or(FlagError::BadName)
}

/// Whether there is such a group is not asked until a socket is made.
pub fn check_group(name: &str) -> Result<Group, FlagError> {
    (!name.is_empty()).then(|| Group(name.into())).ok_or(FlagError::BadGroup)
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct VmFlag {
    pub name: String,
    pub socket: Socket,
}

impl FromStr for VmFlag {
    type Err = FlagError;

    fn from_str(text: &str) -> Result<Self, FlagError> {
        let (mut name, mut path, mut fd) = (None, None, None);
        for pair in text.split(',') {
            let (key, value) =
                pair.split_once('=').ok_or_else(|| FlagError::NotAPair(pair.into()))?;
            let slot = match key {
                "name" => &mut name,
                "socket" => &mut path,
                "fd" => &mut fd,
                _ => return Err(FlagError::UnknownKey(key.into())),
            };
            if slot.replace(value).is_some() {
                return Err(FlagError::RepeatedKey(key.into()));
            }
        }
        let name = name.filter(|name| !name.is_empty()).ok_or(FlagError::MissingKey("name"))?;
        let socket = match (path, fd) {
            (None | Some(""), None) => return Err(FlagError::MissingKey("socket")),
            (Some(path), None) => Socket::Path(path.into()),
            (None, Some(fd)) => Socket::Fd(fd.parse().or(Err(FlagError::BadFd))?),
            (Some(_), Some(_)) => return Err(FlagError::BadFd),
        };
        Ok(Self { name: check_name(name)?, socket })
    }
}
