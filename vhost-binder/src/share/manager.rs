// SPDX-License-Identifier: Apache-2.0 OR BSD-3-Clause

//! What a share asks of one VM's service manager, which speaks AIDL or HIDL.

use binder_abi::{Handle, bridge};
use binder_core::ContextId;
use binder_service_manager::{
    self as aidl, Call, Dialect, Message, Parcel, Service, hidl, read_exception,
};

use super::broker::{Broker, CallError};
use super::{Waiting, refusal};
use crate::config::SharePolicy;
use crate::config::hidl::{Instance, Interface};
use crate::registry::Registry;

/// No interface has had so many versions.
const LONGEST_CHAIN: usize = 32;

/// A service, and a handle to it that has a reference of its own.
pub type Found = Option<(Handle, Service)>;

pub struct Manager<'a> {
    policy: &'a SharePolicy,
    vm: &'a str,
    pub context: ContextId,
    /// `None` stands for HIDL.
    dialect: Option<Dialect>,
    is_bridged: bool,
}

impl<'a> Manager<'a> {
    /// This makes no call yet.
    pub fn of(policy: &'a SharePolicy, vm: &'a str, registry: &Registry) -> Result<Self, Waiting> {
        let missing = || Waiting::Vm(vm.into());
        let found = registry.find(vm).ok_or_else(missing)?;
        let context = found.context(policy.name.device.as_bytes()).ok_or_else(missing)?;
        let dialect =
            Dialect::new(found.policy.android_api, &policy.name.device).ok_or_else(missing)?;
        let dialect = (!policy.is_hidl()).then_some(dialect);
        Ok(Self { policy, vm, context, dialect, is_bridged: false })
    }

    /// Settles its dialect, and has the broker told whenever `name` may have been registered there.
    /// Returns whether that is possible. If not, it has to be asked again and again.
    pub fn observe(&mut self, broker: &mut Broker, name: &str) -> Result<bool, Waiting> {
        self.is_bridged = broker.is_bridged(self.context);
        self.observe_calls(broker, name)?;
        if !self.is_bridged {
            return Ok(true);
        }
        // The core does not see the registrations behind a bridge.
        let call = (bridge::WATCH, Parcel::default().with_str(name)).into();
        self.ask(broker, &call, |reply, _| Ok(reply.parcel.reader().i32()? != 0))
    }

    fn observe_calls(&mut self, broker: &mut Broker, name: &str) -> Result<(), Waiting> {
        let Some(dialect) = self.dialect else {
            let Instance { interface, instance } = hidl_name(name)?;
            // Only the newer call names interfaces.
            broker.observe(self.context, hidl::ADD, format!("{instance}\0").as_bytes());
            let text = format!("::{}\0", interface.name);
            broker.observe(self.context, hidl::ADD_WITH_CHAIN, text.as_bytes());
            return Ok(());
        };
        let dialect = dialect.negotiate(|code, parcel| {
            match self.call(broker, &(code, parcel).into(), None, |_, _| Ok(())) {
                Err(CallError::Reply(error, _)) => Ok(Some(error)),
                other => other.map(|()| None),
            }
        });
        let dialect = dialect.map_err(|error| self.explain(error))?;
        broker.observe(self.context, dialect.add_code(), &Parcel::default().with_str(name).data);
        self.dialect = Some(dialect);
        Ok(())
    }

    /// What it has under a name. This starts nothing.
    pub fn find(&self, broker: &mut Broker, name: &str) -> Result<Found, Waiting> {
        // The broker has no objects, so whatever the core has translated is a handle.
        let keep = |service: Option<Service>, broker: &mut Broker| {
            let found = service.and_then(|service| Some((service.object.handle()?, service)));
            Ok(found.inspect(|(handle, _)| broker.acquire(*handle)))
        };
        if let Some(dialect) = self.dialect {
            return self.ask(broker, &dialect.check(name).into(), |reply, broker| {
                keep(dialect.read_check(&reply.parcel)?, broker)
            });
        }
        let Instance { interface, instance } = hidl_name(name)?;
        let is_running = self.ask(broker, &hidl::list(interface.whole), |reply, _| {
            Ok(hidl::read_strings(reply)?.contains(&instance.as_bytes()))
        })?;
        if !is_running {
            return Ok(None);
        }
        self.ask(broker, &hidl::get(interface.whole, instance), |reply, broker| {
            keep(hidl::read_object(reply)?.map(Service::from), broker)
        })
    }

    /// Has a lazy service started. Its registration is news.
    pub fn start(&self, broker: &mut Broker, name: &str) -> Result<(), Waiting> {
        let call = match self.dialect {
            Some(dialect) => dialect.get(name).into(),
            None => hidl_name(name).map(|name| hidl::get(name.interface.whole, name.instance))?,
        };
        self.ask(broker, &call, |_, _| Ok(()))
    }

    /// All the names that a service is to get here in order to have `name`.
    ///
    /// A HIDL service is found under each version that it implements. Only the service knows those,
    /// and it is believed about no other interface than the one that is shared.
    pub fn names_for(
        &self,
        broker: &mut Broker,
        service: Handle,
        name: &str,
    ) -> Result<Vec<String>, Waiting> {
        if self.dialect.is_some() {
            return Ok(vec![name.into()]);
        }
        let Instance { interface, instance } = hidl_name(name)?;
        let from = || self.policy.name.from.clone();
        broker.when_slow = Some(Waiting::Chain(from()));
        let names = broker.call(self.context, &hidl::chain(service), None, |reply, _| {
            let chain = hidl::read_strings(reply)?.into_iter().flat_map(str::from_utf8);
            let versions = chain.filter_map(Interface::parse).filter(|it| it.is_like(&interface));
            Ok(versions.take(LONGEST_CHAIN).map(|it| format!("{}/{instance}", it.whole)).collect())
        });
        match names {
            Err(CallError::Dead) => Err(Waiting::Service(from())),
            other => (other.ok().filter(|names: &Vec<String>| names.iter().any(|it| it == name)))
                .ok_or_else(|| Waiting::Interface(from())),
        }
    }

    /// Registers a service under all its names, unless the `revision` is past.
    pub fn register(
        &self,
        broker: &mut Broker,
        names: &[String],
        service: Service,
        revision: Option<u64>,
    ) -> Result<(), Waiting> {
        let name = &self.policy.name.name_there;
        let agreed = if let Some(dialect) = self.dialect {
            self.call(broker, &dialect.add(name, service).into(), revision, |reply, _| {
                read_exception(&mut reply.parcel.reader()).map(|()| true)
            })
        } else {
            let interfaces = names.iter().filter_map(|name| Instance::parse(name));
            let chain = interfaces.map(|it| it.interface.whole).chain([hidl::BASE]);
            let chain: Vec<String> = chain.map(Into::into).collect();
            let call = hidl::add(hidl_name(name)?.instance, service.object, &chain);
            self.call(broker, &call, revision, |reply, _| hidl::read_bool(reply))
        };
        let outcome = agreed.and_then(|agreed| agreed.then_some(()).ok_or(CallError::Declined));
        outcome.map_err(|error| {
            self.explain_with(refusal::cure_for_adding(&error, self.policy), error)
        })
    }

    fn call<T>(
        &self,
        broker: &mut Broker,
        call: &Call,
        revision: Option<u64>,
        read: impl FnOnce(&Message, &mut Broker) -> Result<T, aidl::Error>,
    ) -> Result<T, CallError> {
        broker.when_slow = Some(Waiting::Answer(self.vm.into()));
        broker.call(self.context, call, revision, read)
    }

    fn ask<T>(
        &self,
        broker: &mut Broker,
        call: &Call,
        read: impl FnOnce(&Message, &mut Broker) -> Result<T, aidl::Error>,
    ) -> Result<T, Waiting> {
        self.call(broker, call, None, read).map_err(|error| self.explain(error))
    }

    fn explain(&self, error: CallError) -> Waiting {
        self.explain_with(refusal::cure_for_asking(&error, self.policy, self.vm), error)
    }

    fn explain_with(&self, cure: String, error: CallError) -> Waiting {
        let cure = if self.is_bridged { refusal::behind_bridge(&error, cure) } else { cure };
        match error {
            CallError::Dead => Waiting::Manager(self.vm.into()),
            CallError::Overtaken => Waiting::Answer(self.vm.into()),
            other => Waiting::Refused(self.vm.into(), format!("{other}; {cure}")),
        }
    }
}

/// The configuration has checked its names, and `names_for` makes only such.
fn hidl_name(name: &str) -> Result<Instance<'_>, Waiting> {
    Instance::parse(name).ok_or_else(|| Waiting::Interface(name.into()))
}
