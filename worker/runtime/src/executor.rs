//! The runtime's only way to run things side by side.

use std::any::Any;
use std::panic::{AssertUnwindSafe, catch_unwind};

use futures::FutureExt;
use futures::future::{BoxFuture, RemoteHandle};
use tokio::sync::oneshot;

/// Runs tasks. The simulator runs them all on one thread, in an order that its seed picks.
pub trait Executor: Send + Sync {
    /// Runs a task that never blocks its thread for long.
    fn spawn(&self, task: BoxFuture<'static, ()>);

    /// Runs a task that may compute for long between its waits.
    fn spawn_on_own_thread(&self, task: BoxFuture<'static, ()>);

    /// Runs a function that may compute or block for long.
    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>);
}

/// A running task. Awaiting it gives its output, and dropping it cancels it.
pub(crate) type Task<T> = RemoteHandle<Result<T, TaskPanic>>;

/// A task has panicked, with this message.
#[derive(Debug, thiserror::Error)]
#[error("a task panicked: {0}")]
pub struct TaskPanic(String);

impl TaskPanic {
    fn new(panic: Box<dyn Any + Send>) -> Self {
        let message = panic.downcast_ref::<String>().map(String::as_str).or(panic.downcast_ref::<&str>().copied());
        Self(message.unwrap_or("it gave no message").to_owned())
    }
}

impl dyn Executor {
    /// As [`Executor::spawn`], with a handle.
    pub(crate) fn start<T: Send + 'static>(&self, future: impl Future<Output = T> + Send + 'static) -> Task<T> {
        let (task, handle) = with_handle(future);
        self.spawn(task);
        handle
    }

    /// As [`Executor::spawn_on_own_thread`], with a handle.
    pub(crate) fn start_on_own_thread(&self, future: impl Future<Output = ()> + Send + 'static) -> Task<()> {
        let (task, handle) = with_handle(future);
        self.spawn_on_own_thread(task);
        handle
    }

    /// As [`Executor::spawn_blocking`], with the function's result. The function starts at once, and cannot be cancelled.
    pub(crate) fn start_blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> BoxFuture<'static, Result<T, TaskPanic>> {
        let (sender, receiver) = oneshot::channel();
        self.spawn_blocking(Box::new(move || {
            // Nobody may be waiting for the result any more.
            let _ = sender.send(catch_unwind(AssertUnwindSafe(work)).map_err(TaskPanic::new));
        }));
        receiver.map(|sent| sent.unwrap_or_else(|_| Err(TaskPanic("it was never run".to_owned())))).boxed()
    }
}

fn with_handle<T: Send + 'static>(
    future: impl Future<Output = T> + Send + 'static,
) -> (BoxFuture<'static, ()>, Task<T>) {
    let caught = AssertUnwindSafe(future).catch_unwind().map(|ended| ended.map_err(TaskPanic::new));
    let (task, handle) = caught.remote_handle();
    (task.boxed(), handle)
}

/// The Tokio runtime of the calling thread.
pub struct TokioExecutor;

impl Executor for TokioExecutor {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        tokio::spawn(task);
    }

    fn spawn_on_own_thread(&self, task: BoxFuture<'static, ()>) {
        tokio::task::spawn_blocking(move || tokio::runtime::Handle::current().block_on(task));
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        tokio::task::spawn_blocking(work);
    }
}
