// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The file's keys and their types.

use std::collections::BTreeMap;

use serde::Deserialize;
use toml::Spanned;

use super::text::Mistake;

pub type Text = Spanned<String>;
pub type Number = Spanned<u32>;
pub type Budgets = BTreeMap<Text, Spanned<u64>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub poll_us: Option<Number>,
    pub control: Option<Text>,
    pub budgets: Budgets,
    pub broker: Broker,
    pub vm: Vec<Vm>,
    pub context: Vec<Context>,
    pub share: Vec<Share>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Broker {
    pub uid: Option<Number>,
    pub security_context: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Vm {
    pub name: Text,
    pub socket: Option<Text>,
    pub may_call: Option<Vec<Text>>,
    pub security_context: Option<Text>,
    #[serde(default)]
    pub uid_map: Vec<UidRange>,
    pub best_nice: Option<Spanned<i32>>,
    #[serde(default)]
    pub own_manager: Vec<Text>,
    pub android_api: Option<Number>,
    #[serde(default)]
    pub budgets: Budgets,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct UidRange {
    pub from: Number,
    pub to: Number,
    pub count: Option<Number>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Context {
    pub device: Text,
    pub vms: Option<Vec<Text>>,
    pub manager: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Share {
    pub service: Text,
    pub from: Text,
    pub to: Spanned<Vec<Text>>,
    #[serde(rename = "as")]
    pub name_there: Option<Text>,
    pub device: Option<Text>,
}

pub fn parse(text: &str) -> Result<File, Mistake> {
    toml::from_str(text).map_err(|error| Mistake {
        span: error.span().unwrap_or_default(),
        problem: error.message().into(),
    })
}
