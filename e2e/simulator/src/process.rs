//! The clock and the threads of one simulated process.
//!
//! Its tasks run on the simulator's thread, in an order that the seed picks. A process that is not run is frozen at
//! whichever `await` each of its tasks has reached, and one that is dropped has crashed there.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::{Context, Poll, Wake, Waker};
use std::time::{Duration, Instant};

use chrono::{DateTime, Utc};
use futures::future::BoxFuture;
use lockstep_runtime::{Clock, Executor};

use crate::random::Random;

/// More polls than this without the clock advancing are a busy loop.
const MAX_POLLS_PER_TICK: usize = 20_000;

type ReadyTasks = Arc<Mutex<BTreeSet<u64>>>;

pub struct Process {
    handle: ProcessHandle,
    tasks: BTreeMap<u64, (BoxFuture<'static, ()>, Waker)>,
    ready: ReadyTasks,
}

/// What the code in a process sees of it.
#[derive(Clone)]
pub struct ProcessHandle {
    /// Only differences of instants are ever used, so this real one has no effect on a run.
    started: Instant,
    shared: Arc<Mutex<Shared>>,
}

struct Shared {
    uptime: Duration,
    utc: DateTime<Utc>,
    random: Random,
    /// The last number that a task or a timer was given.
    last_id: u64,
    spawned: Vec<(u64, BoxFuture<'static, ()>)>,
    /// By the uptime at which each is due, and its number.
    timers: BTreeMap<(Duration, u64), Waker>,
}

struct TaskWaker {
    task: u64,
    ready: ReadyTasks,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.ready.lock().unwrap().insert(self.task);
    }
}

impl Process {
    pub fn new(seed: u64, utc: DateTime<Utc>) -> Self {
        let shared = Shared {
            uptime: Duration::ZERO,
            utc,
            random: Random::new(seed),
            last_id: 0,
            spawned: Vec::new(),
            timers: BTreeMap::new(),
        };
        let handle = ProcessHandle { started: Instant::now(), shared: Arc::new(Mutex::new(shared)) };
        Self { handle, tasks: BTreeMap::new(), ready: ReadyTasks::default() }
    }

    pub fn handle(&self) -> ProcessHandle {
        self.handle.clone()
    }

    /// Moves the monotonic clock on, and sets the wall clock.
    pub fn advance(&mut self, time: Duration, utc: DateTime<Utc>) {
        let mut shared = self.handle.lock();
        shared.uptime += time;
        shared.utc = utc;
    }

    /// Runs the tasks until all of them wait.
    pub fn run(&mut self) -> Result<(), &'static str> {
        self.fire_timers();
        for _ in 0..MAX_POLLS_PER_TICK {
            let Some(id) = self.next_task() else { return Ok(()) };
            if let Some((task, waker)) = self.tasks.get_mut(&id)
                && task.as_mut().poll(&mut Context::from_waker(waker)).is_ready()
            {
                self.tasks.remove(&id);
            }
        }
        Err("a worker is in a busy loop")
    }

    fn fire_timers(&mut self) {
        let mut shared = self.handle.lock();
        let now = shared.uptime;
        while let Some(timer) = shared.timers.first_entry()
            && timer.key().0 <= now
        {
            timer.remove().wake();
        }
    }

    fn next_task(&mut self) -> Option<u64> {
        let mut shared = self.handle.lock();
        let mut ready = self.ready.lock().unwrap();
        for (id, task) in shared.spawned.drain(..) {
            let waker = Waker::from(Arc::new(TaskWaker { task: id, ready: self.ready.clone() }));
            self.tasks.insert(id, (task, waker));
            ready.insert(id);
        }
        let last = ready.len().checked_sub(1)?;
        let id = *ready.iter().nth(shared.random.within(0..=last as u64) as usize)?;
        ready.take(&id)
    }
}

impl Drop for Process {
    /// A task that was never run holds a handle, which holds the task.
    fn drop(&mut self) {
        let never_run = std::mem::take(&mut self.handle.lock().spawned);
        drop(never_run);
    }
}

impl ProcessHandle {
    fn lock(&self) -> MutexGuard<'_, Shared> {
        self.shared.lock().unwrap()
    }

    fn next_id(&self) -> u64 {
        let mut shared = self.lock();
        shared.last_id += 1;
        shared.last_id
    }
}

impl Clock for ProcessHandle {
    fn now(&self) -> Instant {
        self.started + self.uptime()
    }

    fn uptime(&self) -> Duration {
        self.lock().uptime
    }

    fn utc(&self) -> DateTime<Utc> {
        self.lock().utc
    }

    fn sleep_until(&self, deadline: Instant) -> BoxFuture<'static, ()> {
        let due = deadline.saturating_duration_since(self.started);
        let id = self.next_id();
        let process = self.clone();
        Box::pin(std::future::poll_fn(move |context| {
            let mut shared = process.lock();
            if shared.uptime >= due {
                return Poll::Ready(());
            }
            shared.timers.insert((due, id), context.waker().clone());
            Poll::Pending
        }))
    }

    fn jitter(&self) -> f64 {
        self.lock().random.within(0..=1 << 40) as f64 / (1u64 << 40) as f64
    }
}

impl Executor for ProcessHandle {
    fn spawn(&self, task: BoxFuture<'static, ()>) {
        let id = self.next_id();
        self.lock().spawned.push((id, task));
    }

    fn spawn_on_own_thread(&self, task: BoxFuture<'static, ()>) {
        self.spawn(task);
    }

    fn spawn_blocking(&self, work: Box<dyn FnOnce() + Send>) {
        self.spawn(Box::pin(async move { work() }));
    }
}
