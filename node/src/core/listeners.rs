//! How a part tells those above it what has happened, without naming them.

use std::sync::Arc;

use parking_lot::RwLock;

type Listener<N> = Box<dyn Fn(&N) + Send + Sync>;

/// Those who hear notices of type `N`.
pub(crate) struct Listeners<N>(RwLock<Vec<Listener<N>>>);

impl<N: 'static> Listeners<N> {
    pub(crate) fn new() -> Self {
        Self(RwLock::default())
    }

    /// Has `hear` called with each notice, for as long as `part` lives. It must not block.
    pub(crate) fn add<T: Send + Sync + 'static>(&self, part: &Arc<T>, hear: fn(&Arc<T>, &N)) {
        let part = Arc::downgrade(part);
        let listener = move |notice: &N| part.upgrade().iter().for_each(|part| hear(part, notice));
        self.0.write().push(Box::new(listener));
    }

    pub(crate) fn tell(&self, notice: N) {
        self.0.read().iter().for_each(|listener| listener(&notice));
    }
}
