//! How other threads reach the engine.
//!
//! The channel is unbounded, since each sender limits itself. Control clients are limited in number
//! and wait for their answers, IS-IS has at most one wake-up pending, and BGP takes permits.

use std::sync::mpsc::{self, Receiver, Sender};

use anyhow::anyhow;

use super::{Changed, Command, Engine};

pub(super) type Job = Box<dyn FnOnce(&mut Engine) + Send>;

pub(super) enum Message {
    /// Runs before the engine commits its batch of changes.
    Work(Job),
    /// Runs after the commit, and so sees no change half made.
    Question(Job),
    Stop,
}

#[derive(Clone)]
pub struct Handle(Sender<Message>);

pub struct Inbox(pub(super) Receiver<Message>, pub(super) Handle);

pub fn channel() -> (Handle, Inbox) {
    let (sender, receiver) = mpsc::channel();
    (Handle(sender.clone()), Inbox(receiver, Handle(sender)))
}

impl Handle {
    /// Hands in work and returns at once.
    pub fn tell(&self, work: impl FnOnce(&mut Engine) + Send + 'static) {
        self.send(Message::Work(Box::new(work)));
    }

    /// Blocks until the engine has settled and run `question`.
    pub fn ask<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, answer) = mpsc::channel();
        self.send(Message::Question(Box::new(move |engine| {
            drop(reply.send(question(engine)))
        })));
        answer.recv().map_err(stopping)
    }

    /// As [`ask`](Self::ask), once the changes that wait for a review now are decided.
    pub fn ask_after_review<T: Send + 'static>(
        &self,
        question: impl FnOnce(&mut Engine) -> T + Send + 'static,
    ) -> anyhow::Result<T> {
        let (reply, answer) = mpsc::channel();
        self.ask(|engine| {
            let is_time = Box::new(engine.enforcer.horizon());
            let job = Box::new(move |engine: &mut Engine| drop(reply.send(question(engine))));
            engine.postponed.push((is_time, job));
        })?;
        answer.recv().map_err(stopping)
    }

    /// Blocks until the change is on disk and in force, or is refused.
    pub fn command(&self, command: Command) -> anyhow::Result<Changed> {
        let (reply, answer) = mpsc::channel();
        let rehearsed = self.rehearse(&command);
        self.tell(|engine| engine.command(command, rehearsed, reply));
        answer.recv().map_err(stopping)?
    }

    pub fn stop(&self) {
        self.send(Message::Stop);
    }

    /// A message to an engine that has stopped is dropped, and its reply channel with it.
    fn send(&self, message: Message) {
        let _ = self.0.send(message);
    }
}

fn stopping(_: mpsc::RecvError) -> anyhow::Error {
    anyhow!("the agent is stopping")
}
