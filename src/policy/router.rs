//! Finds the one route that a request pays for, however its path is spelled.

use std::borrow::Cow;

use http::Method;

use super::path::{self, BadPath, Segments};
use super::pattern::Segment;
use super::{Auth, Pattern, Route};

/// An index into [`Router::patterns`].
type PatternId = usize;

#[derive(Debug)]
pub struct Router {
    pub routes: Vec<Route>,
    /// Each with the index of its route, in the order of the file.
    pub patterns: Vec<(Pattern, usize)>,
    /// For a request that matches no pattern.
    pub unmatched: Route,
    /// Whether POST and PATCH are idempotent where their route does not say.
    pub idempotent: bool,
    root: Node,
}

#[derive(Debug)]
pub struct Routed<'a> {
    pub route: &'a Route,
    /// With its index among the router's patterns.
    pub pattern: Option<(usize, &'a Pattern)>,
    segments: Segments<'a>,
}

impl Routed<'_> {
    pub fn parameter(&self, name: &str) -> Option<&str> {
        let position = self.pattern?.1.position_of(name)?;
        self.segments.get(position).map(AsRef::as_ref)
    }
}

impl Router {
    pub fn new(unmatched: Route, idempotent: bool) -> Self {
        Self { routes: Vec::new(), patterns: Vec::new(), unmatched, idempotent, root: Node::default() }
    }

    /// Whether an `Idempotency-Key` counts there.
    pub fn is_idempotent(&self, route: &Route, method: &Method) -> bool {
        route.idempotent.unwrap_or(self.idempotent && matches!(*method, Method::POST | Method::PATCH))
    }

    /// Leads `pattern` to the route with this index. The error is the equal pattern that came first.
    pub fn add(&mut self, pattern: Pattern, route: usize) -> Result<(), &Pattern> {
        let node = pattern.segments.iter().fold(&mut self.root, Node::child_mut);
        let endings = if pattern.takes_rest { &mut node.rest } else { &mut node.exact };
        if let Some(&(_, first)) = endings.iter().find(|ending| ending.0 == pattern.method) {
            return Err(&self.patterns[first].0);
        }
        endings.push((pattern.method.clone(), self.patterns.len()));
        self.patterns.push((pattern, route));
        Ok(())
    }

    /// `path` has had its dot segments resolved.
    pub fn find<'a>(&'a self, method: &Method, path: &'a str) -> Result<Routed<'a>, BadPath> {
        if !path.starts_with('/') {
            return Err(BadPath::Malformed);
        }
        if path::has_one_reading(path) {
            return Ok(self.lookup(method, path::segments(path)));
        }
        if path.contains("%00") {
            return Err(BadPath::Malformed);
        }
        self.strictest_reading(method, path)
    }

    /// For an upstream that splits at slashes and nowhere else.
    pub fn find_as_sent<'a>(&'a self, method: &Method, path: &'a str) -> Routed<'a> {
        self.lookup(method, path::segments(path))
    }

    pub fn no_match(&self) -> Routed<'_> {
        Routed { route: &self.unmatched, pattern: None, segments: Segments::new() }
    }

    /// We cannot know how the upstream reads this path, so the route must do for every reading.
    fn strictest_reading(&self, method: &Method, path: &str) -> Result<Routed<'_>, BadPath> {
        let readings = path::readings(path);
        let mut found: Vec<_> = readings.all.into_iter().map(|reading| self.lookup(method, reading)).collect();
        // A reading that matches nothing is a mere misspelling, unless the caller can steer it.
        if !readings.climbs && found.iter().any(|routed| routed.pattern.is_some()) {
            found.retain(|routed| routed.pattern.is_some());
        }
        if let Some(reading) = readings.without_host {
            let takes_any_rest = |routed: &Routed| routed.pattern.is_none_or(|(_, pattern)| pattern.takes_rest);
            let other = self.lookup(method, reading);
            if found.iter().any(takes_any_rest) && other.route.auth != Auth::None && !other.route.free {
                found.push(other);
            }
        }
        let strictest = found.iter().position(|routed| found.iter().all(|other| routed.route.covers(other.route)));
        strictest.map(|index| found.swap_remove(index)).ok_or(BadPath::Ambiguous)
    }

    fn lookup<'a>(&'a self, method: &Method, segments: Segments<'a>) -> Routed<'a> {
        match self.root.find(method.as_str(), &segments) {
            Some(id) => {
                let (pattern, route) = &self.patterns[id];
                Routed { route: &self.routes[*route], pattern: Some((id, pattern)), segments }
            }
            None => self.no_match(),
        }
    }
}

#[derive(Debug, Default)]
struct Node {
    /// Sorted.
    literals: Vec<(String, Node)>,
    parameter: Option<Box<Node>>,
    exact: Endings,
    rest: Endings,
}

type Endings = Vec<(Option<Method>, PatternId)>;

impl Node {
    fn child_mut(&mut self, segment: &Segment) -> &mut Self {
        let Segment::Literal(text) = segment else {
            return self.parameter.get_or_insert_default();
        };
        let index = self.literals.binary_search_by(|child| child.0.cmp(text)).unwrap_or_else(|index| {
            self.literals.insert(index, (text.clone(), Self::default()));
            index
        });
        &mut self.literals[index].1
    }

    /// Tries the most specific branch first, so the first match wins.
    fn find(&self, method: &str, segments: &[Cow<str>]) -> Option<PatternId> {
        let deeper = match segments.split_first() {
            None => for_method(&self.exact, method),
            Some((first, rest)) => self
                .literal(first)
                .and_then(|child| child.find(method, rest))
                .or_else(|| self.parameter.as_ref()?.find(method, rest)),
        };
        deeper.or_else(|| for_method(&self.rest, method))
    }

    fn literal(&self, segment: &str) -> Option<&Self> {
        let segment: Cow<str> = if segment.is_ascii() { segment.into() } else { segment.to_lowercase().into() };
        let lowered = || segment.bytes().map(|byte| byte.to_ascii_lowercase());
        let index = self.literals.binary_search_by(|child| child.0.bytes().cmp(lowered()));
        index.ok().map(|index| &self.literals[index].1)
    }
}

fn for_method(endings: &Endings, method: &str) -> Option<PatternId> {
    let named = |wanted: &str| {
        endings.iter().find(|ending| ending.0.as_ref().is_some_and(|own| own.as_str().eq_ignore_ascii_case(wanted)))
    };
    named(method)
        .or_else(|| named("GET").filter(|_| method.eq_ignore_ascii_case("HEAD")))
        .or_else(|| endings.iter().find(|ending| ending.0.is_none()))
        .map(|ending| ending.1)
}
