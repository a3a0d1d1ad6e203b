//! What the workers and the operators share.

use std::fmt::Arguments;

use lockstep_protocol::Entries;

use crate::api::Api;
use crate::checker::Checker;
use crate::data::{Data, Transaction};
use crate::dice::{Dice, Time};

pub struct World {
    pub now: Time,
    pub dice: Dice,
    pub api: Api,
    pub data: Data,
    pub checker: Checker,
    /// The chance, in percent, that a request or a reply is lost or late.
    pub loss: u32,
    /// A NetworkPolicy keeps the operator from the workers.
    pub walled: bool,
    /// Requests whose senders have given up on them, and when they arrive.
    pub stragglers: Vec<(Time, Transaction)>,
    pub is_traced: bool,
}

impl World {
    pub fn trace(&self, line: Arguments) {
        if self.is_traced {
            eprintln!("{:>4}s {line}", self.now);
        }
    }

    /// Sends a transaction over a network that may lose it, delay it, or lose the reply.
    pub fn send(&mut self, transaction: &Transaction) -> Option<Entries> {
        if self.data.sinks_down.holds(self.now) {
            return None;
        }
        if self.dice.percent(self.loss) {
            let delay = self.dice.within(0..=8);
            self.stragglers.extend((delay > 0).then(|| (self.now + delay, transaction.clone())));
            return None;
        }
        Some(self.land(transaction)).filter(|_| !self.dice.percent(self.loss))
    }

    pub fn land_stragglers(&mut self) {
        let now = self.now;
        let arrived: Vec<_> = self.stragglers.extract_if(.., |(at, _)| *at <= now).collect();
        for (_, transaction) in arrived {
            self.land(&transaction);
        }
    }

    fn land(&mut self, transaction: &Transaction) -> Entries {
        let (stored, entries) = self.data.transact(transaction);
        if stored {
            self.checker.on_rows(transaction.target, &transaction.rows);
        }
        self.trace(format_args!("{:?} stored={stored} {:?}", transaction.target, transaction.change));
        entries
    }
}
