// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! The file's keys and their types.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer};
use serde_untagged::UntaggedEnumVisitor;
use toml::Spanned;

use super::screen::screen;
use super::text::{Mistake, line_at};
use super::typos::reword;

pub type Text = Spanned<String>;
pub type Number = Spanned<u32>;
pub type BudgetsTable = BTreeMap<Text, Spanned<NumberOrText>>;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct File {
    pub poll_us: Option<Number>,
    pub control: Option<Text>,
    pub socket_group: Option<Spanned<NumberOrText>>,
    pub refuse_unlisted_vms: Option<bool>,
    pub budgets: BudgetsTable,
    pub broker: BrokerTable,
    pub vm: Vec<VmTable>,
    pub context: Vec<ContextTable>,
    pub share: Vec<ShareTable>,
    pub window: Vec<WindowTable>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BrokerTable {
    pub uid: Option<Number>,
    pub security_context: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct VmTable {
    pub name: Text,
    pub socket: Option<Text>,
    pub socket_group: Option<Spanned<NumberOrText>>,
    pub may_call: Option<Vec<Text>>,
    pub pass_descriptors: Option<bool>,
    pub security_context: Option<Text>,
    #[serde(default)]
    pub uid_map: Vec<UidRange>,
    pub best_nice: Option<Spanned<i32>>,
    pub best_rt_priority: Option<Number>,
    #[serde(default)]
    pub own_manager: Vec<Text>,
    pub android_api: Option<Number>,
    #[serde(default)]
    pub budgets: BudgetsTable,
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
pub struct ContextTable {
    pub device: Text,
    pub vms: Option<Vec<Text>>,
    pub manager: Option<Text>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ShareTable {
    pub service: Text,
    pub from: Text,
    pub to: Spanned<Vec<Text>>,
    #[serde(rename = "as")]
    pub name_there: Option<Text>,
    pub device: Option<Text>,
    #[serde(default)]
    pub start: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct WindowTable {
    pub vms: Spanned<Vec<Text>>,
    pub size: Option<Spanned<NumberOrText>>,
    #[serde(default)]
    pub trusted: Vec<Text>,
}

/// A number, or text that stands for one.
pub enum NumberOrText {
    Number(i64),
    Text(String),
}

impl<'de> Deserialize<'de> for NumberOrText {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        UntaggedEnumVisitor::new()
            .expecting("a whole number, or text in quotes")
            .i64(|number| Ok(Self::Number(number)))
            .string(|text| Ok(Self::Text(text.into())))
            .deserialize(deserializer)
    }
}

pub fn parse(text: &str) -> Result<File, Mistake> {
    screen(text)?;
    toml::from_str(text).map_err(|error| {
        let span = error.span().unwrap_or_default();
        Mistake { problem: reword(error.message(), line_at(text, span.start)), span }
    })
}
