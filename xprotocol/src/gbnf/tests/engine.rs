//! Reads GBNF text as strictly as llama.cpp does, to draw from it and to match against it.

use std::collections::{BTreeSet, HashMap};
use std::iter::Peekable;
use std::str::Chars;

use fastrand::Rng;

pub(super) struct Engine(HashMap<String, Node>);

enum Node {
    Class(Vec<(char, char)>),
    Rule(String),
    Seq(Vec<Node>),
    Alt(Vec<Node>),
    Repeat(Box<Node>, usize, usize),
}

impl Engine {
    pub(super) fn new(grammar: &str) -> Self {
        let rules = grammar.split_terminator('\n').map(|line| {
            let (name, body) = line.split_once(" ::= ").unwrap();
            (name.to_owned(), choices(&mut body.chars().peekable()))
        });
        Self(rules.collect())
    }

    /// Left recursion would overflow the stack here.
    pub(super) fn accepts(&self, text: &str) -> bool {
        let text: Vec<_> = text.chars().collect();
        self.ends(&self.0["root"], &text, [0].into()).contains(&text.len())
    }

    fn ends(&self, node: &Node, text: &[char], starts: BTreeSet<usize>) -> BTreeSet<usize> {
        match node {
            _ if starts.is_empty() => starts,
            Node::Class(ranges) => {
                let holds = |c| ranges.iter().any(|(first, last)| (first..=last).contains(&c));
                starts
                    .into_iter()
                    .filter(|&at| text.get(at).is_some_and(holds))
                    .map(|at| at + 1)
                    .collect()
            }
            Node::Rule(name) => self.ends(&self.0[name], text, starts),
            Node::Seq(parts) => parts.iter().fold(starts, |at, part| self.ends(part, text, at)),
            Node::Alt(parts) => {
                parts.iter().flat_map(|part| self.ends(part, text, starts.clone())).collect()
            }
            Node::Repeat(item, min, max) => {
                let rounds = std::iter::successors(Some(starts), |at| {
                    Some(self.ends(item, text, at.clone())).filter(|at| !at.is_empty())
                });
                rounds.take(max.saturating_add(1)).skip(*min).flatten().collect()
            }
        }
    }

    /// `None` if the draw wandered too deep.
    pub(super) fn draw(&self, rng: &mut Rng) -> Option<String> {
        let mut text = String::new();
        let mut stack = vec![&self.0["root"]];
        while let Some(node) = stack.pop() {
            match node {
                _ if text.len() > 4_000 => return None,
                Node::Class(ranges) => {
                    let (first, last) = ranges[rng.usize(..ranges.len())];
                    text.push([first, last, rng.char(first..=last)][rng.usize(..3)]);
                }
                Node::Rule(name) => stack.push(&self.0[name]),
                Node::Seq(parts) => stack.extend(parts.iter().rev()),
                Node::Alt(parts) => stack.push(&parts[rng.usize(..parts.len())]),
                Node::Repeat(item, min, max) => {
                    let reach = if rng.u8(..16) == 0 { 20 } else { 2 };
                    let count = (min + rng.usize(..=reach)).min(*max);
                    stack.extend(std::iter::repeat_n(&**item, count));
                }
            }
        }
        Some(text)
    }
}

fn choices(input: &mut Peekable<Chars>) -> Node {
    let mut choices = Vec::new();
    let mut parts = Vec::<Node>::new();
    while let Some(c) = input.next().filter(|&c| c != ')') {
        let mut repeat = |min, max| Node::Repeat(parts.pop().unwrap().into(), min, max);
        let node = match c {
            ' ' => continue,
            '|' => {
                choices.push(Node::Seq(std::mem::take(&mut parts)));
                continue;
            }
            '(' => self::choices(input),
            '"' => {
                let text = std::iter::from_fn(|| character(input, '"'));
                Node::Seq(text.map(|c| Node::Class(vec![(c, c)])).collect())
            }
            '[' => Node::Class(std::iter::from_fn(|| range(input)).collect()),
            '?' => repeat(0, 1),
            '*' => repeat(0, usize::MAX),
            '{' => {
                let counts: String = input.take_while(|&c| c != '}').collect();
                let (min, max) = counts.split_once(',').unwrap();
                let min = min.parse().unwrap();
                let max = max.parse().ok();
                assert!(min <= max.unwrap_or(min) && max.unwrap_or(min) < 2_000);
                repeat(min, max.unwrap_or(usize::MAX))
            }
            'a'..='z' => {
                let rest = std::iter::from_fn(|| {
                    input.next_if(|&c| c.is_ascii_alphanumeric() || c == '-')
                });
                Node::Rule([c].into_iter().chain(rest).collect())
            }
            _ => panic!("unexpected {c:?}"),
        };
        parts.push(node);
    }
    choices.push(Node::Seq(parts));
    Node::Alt(choices)
}

fn range(input: &mut Peekable<Chars>) -> Option<(char, char)> {
    let first = character(input, ']')?;
    Some((first, input.next_if_eq(&'-').map_or(first, |_| character(input, ']').unwrap())))
}

fn character(input: &mut Peekable<Chars>, end: char) -> Option<char> {
    match input.next().unwrap() {
        '\\' => match input.next().unwrap() {
            'x' => Some(u8::from_str_radix(&input.take(2).collect::<String>(), 16).unwrap().into()),
            c @ ('\\' | '"') => Some(c),
            c => panic!("unexpected escape {c:?}"),
        },
        c => (c != end).then_some(c),
    }
}
