//! The words on the command line, which choose the parts and narrow them.

pub(crate) struct Words(Vec<String>);

impl Words {
    /// Leaves out flags, such as the `--bench` that Cargo adds.
    pub(crate) fn given() -> Self {
        Self(std::env::args().skip(1).filter(|word| !word.starts_with('-')).collect())
    }

    /// The choices that are named, or all if none is.
    pub(crate) fn choose<T: Copy>(&self, choices: &[(&'static str, T)]) -> Vec<(&'static str, T)> {
        let is_named = |name: &str| self.0.iter().any(|word| word == name);
        let wants_all = !choices.iter().any(|(name, _)| is_named(name));
        choices.iter().copied().filter(|(name, _)| wants_all || is_named(name)).collect()
    }

    pub(crate) fn first_not_in(&self, known: &[&str]) -> Option<&str> {
        self.0.iter().map(String::as_str).find(|word| !known.contains(word))
    }
}

pub(crate) fn names<T>(choices: &[(&'static str, T)]) -> Vec<&'static str> {
    choices.iter().map(|(name, _)| *name).collect()
}
