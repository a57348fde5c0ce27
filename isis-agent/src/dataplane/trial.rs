//! The slow part of a change, done on a copy of the rules so that any thread can do it.

use std::sync::Arc;

use anyhow::Result;
use isis_ebpf::maps::Slot;
use isis_flowspec::compile::{Compiled, Compiler, Edit};
use isis_flowspec::{Filter, Rule};

use super::change::{Change, Settings};
use super::graphs::{self, Graphs};
use super::pins::Pins;
use super::program::{Buffers, Object};
use super::{Dataplane, Running};
use crate::sys::supervision::fail_point;

/// A copy of the rules in force. Nothing that is done to it reaches a packet.
pub(crate) struct Trial {
    compiler: Compiler,
    settings: Settings,
    /// Of the graph that the running classifier is verified for.
    size: usize,
    pins: Arc<Pins>,
}

/// A verified classifier that no packet reaches yet, with an empty map for its graphs.
pub(crate) struct Spare {
    pub(super) running: Running,
    pub(super) next: Option<Buffers>,
}

impl Spare {
    pub(super) fn load(
        compiled: &Compiled,
        next: Option<Buffers>,
        object: &mut Object,
        pins: &Pins,
    ) -> Result<Self> {
        let graphs = Graphs::for_size_of(compiled)?;
        let classifier = object.classifier(&graphs, next, pins)?;
        let running = Running {
            graphs,
            program: classifier.fd,
            verified_instructions: classifier.verified_instructions,
        };
        Ok(Self { running, next })
    }
}

impl Dataplane {
    pub(crate) fn trial(&self) -> Trial {
        Trial {
            compiler: self.compiler.clone(),
            settings: self.settings.clone(),
            size: self.running.as_ref().map_or(0, |it| it.graphs.size()),
            pins: Arc::clone(&self.pins),
        }
    }
}

impl Trial {
    /// `changes` are sorted by their filters.
    pub fn change(&mut self, changes: impl IntoIterator<Item = Change>) -> Result<()> {
        let edits = changes.into_iter().map(|change| match change {
            Change::Put(rule) => Edit::Put(rule, Slot(0)),
            Change::Remove(filter) => Edit::Remove(filter),
        });
        self.compiler.edit(&Vec::from_iter(edits))?;
        self.compiler.renumber();
        Ok(())
    }

    /// In order of precedence.
    pub fn rules(&self) -> &[Rule] {
        self.compiler.rules()
    }

    pub fn compile(&self) -> Result<Compiled> {
        Ok(self.compiler.compile(&self.settings.policy)?)
    }

    /// The sorted filters of the [costliest](Compiler::costliest) rules.
    pub fn costliest(&self, max_steps: u32, is_spared: impl Fn(&Filter) -> bool) -> Vec<Filter> {
        let filter = |place: usize| &self.rules()[place].filter;
        let is_spared = |place| is_spared(filter(place));
        let places = (self.compiler).costliest(&self.settings.policy, max_steps, is_spared);
        places.into_iter().map(filter).cloned().collect()
    }

    /// A classifier for `compiled`, if the running one has too little room, or with `may_shrink`
    /// far too much. That takes the verifier seconds.
    pub fn spare(self, compiled: &Compiled, may_shrink: bool) -> Result<Option<Spare>> {
        if compiled.size() <= self.size && (!may_shrink || graphs::suits(self.size, compiled)) {
            return Ok(None);
        }
        drop(self.compiler);
        fail_point("verifier");
        let mut object = Object::new()?;
        Spare::load(compiled, self.settings.next, &mut object, &self.pins).map(Some)
    }
}
