//! The condition language: parsed, type-checked and compiled in one pass.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::catalog::Catalog;
use super::error::unknown;
use super::expression::{Expression, Operator};
use super::fact::{QuestionFn, Reading, Type};
use super::value::Value;

const MAX_DEPTH: usize = 64;
/// Definitions that use each other can double a condition's size with every line.
const MAX_TERMS: usize = 10_000;

#[derive(Clone, Copy)]
enum Function {
    Random,
    OfOne(fn(f64) -> f64),
    OfTwo(Operator),
    If,
}

const FUNCTIONS: [(&str, Function); 9] = [
    ("random", Function::Random),
    ("abs", Function::OfOne(f64::abs)),
    ("floor", Function::OfOne(f64::floor)),
    ("sqrt", Function::OfOne(f64::sqrt)),
    ("ln", Function::OfOne(f64::ln)),
    ("min", Function::OfTwo(Operator::Min)),
    ("max", Function::OfTwo(Operator::Max)),
    ("pow", Function::OfTwo(Operator::Power)),
    ("if", Function::If),
];

/// From the loosest binding to the tightest. Longer symbols come before their prefixes.
const PRECEDENCE: [&[(&str, Operator)]; 5] = [
    &[("||", Operator::Or)],
    &[("&&", Operator::And)],
    &[
        ("==", Operator::Equal),
        ("!=", Operator::NotEqual),
        ("<=", Operator::LessOrEqual),
        (">=", Operator::GreaterOrEqual),
        ("<", Operator::Less),
        (">", Operator::Greater),
    ],
    &[("+", Operator::Add), ("-", Operator::Subtract)],
    &[("*", Operator::Multiply), ("/", Operator::Divide), ("%", Operator::Remainder)],
];

/// A compiled expression, and what is known about it.
#[derive(Clone)]
pub(super) struct Term {
    pub expression: Expression,
    pub kind: Type,
    /// The catalog's facts that it reads.
    pub facts: BTreeSet<usize>,
    /// Those of them that it asks about a text, each by how that is written.
    pub questions: BTreeMap<String, Question>,
    /// The parameters and definitions that it names itself.
    pub names: BTreeSet<String>,
    depth: usize,
    pub size: usize,
}

/// A fact that is asked about a text.
#[derive(Clone)]
pub(super) struct Question {
    pub fact: usize,
    pub kind: Type,
    pub ask: QuestionFn,
    pub about: Arc<Expression>,
}

impl Question {
    pub(super) fn whole(&self) -> Expression {
        Expression::Question(self.ask, self.about.clone())
    }
}

impl Term {
    pub(super) fn constant(value: &Value) -> Self {
        let expression = match value {
            Value::Text(text) => Expression::Text(Arc::new(text.clone())),
            _ => Expression::Constant(value.number().unwrap_or(f64::NAN)),
        };
        let (facts, questions, names) = Default::default();
        Self { expression, kind: value.kind(), facts, questions, names, depth: 0, size: 1 }
    }
}

/// The names that a condition can use.
pub(super) struct Scope<'a> {
    pub catalog: &'a Catalog,
    /// Parameters and definitions.
    pub names: BTreeMap<String, Term>,
    pub used: BTreeSet<String>,
}

/// A byte offset into the condition, and what is wrong there.
pub(super) type Fault = (usize, String);

type Parsed = Result<(Expression, Type), Fault>;

pub(super) fn compile(text: &str, scope: &mut Scope<'_>) -> Result<Term, Fault> {
    let mut parser = Parser {
        text,
        at: 0,
        scope,
        facts: BTreeSet::new(),
        questions: BTreeMap::new(),
        names: BTreeSet::new(),
        depth: 0,
        deepest: 0,
        size: 0,
    };
    let (expression, kind) = parser.binary(0)?;
    if let Some(next) = parser.rest().chars().next() {
        let hint = match next {
            '=' => "; equality is `==`",
            '&' | 'a' => "; \"and\" is `&&`",
            '^' => "; a power is `pow(a, b)`",
            '|' | 'o' => "; \"or\" is `||`",
            _ => "",
        };
        return Err((parser.at, format!("expected an operator, found `{}`{hint}", next.escape_debug())));
    }
    Ok(Term {
        expression,
        kind,
        facts: parser.facts,
        questions: parser.questions,
        names: parser.names,
        depth: parser.deepest,
        size: parser.size,
    })
}

struct Parser<'a, 'c> {
    text: &'a str,
    at: usize,
    scope: &'a mut Scope<'c>,
    facts: BTreeSet<usize>,
    questions: BTreeMap<String, Question>,
    names: BTreeSet<String>,
    depth: usize,
    deepest: usize,
    size: usize,
}

impl<'a> Parser<'a, '_> {
    fn binary(&mut self, level: usize) -> Parsed {
        let Some(operators) = PRECEDENCE.get(level) else { return self.unary() };
        let start = self.position();
        let (mut first, mut kind) = self.binary(level + 1)?;
        let mut rest = Vec::new();
        while let Some(&(_, operator)) = operators.iter().find(|(symbol, _)| self.eat(symbol)) {
            if kind == Type::Text && operator.compares() {
                first = Expression::order(first, self.typed(kind, |parser| parser.binary(level + 1))?);
                rest.push((operator, Expression::Constant(0.0)));
                kind = Type::Truth;
                continue;
            }
            let (operands, result) = match operator {
                Operator::Or | Operator::And => (Type::Truth, Type::Truth),
                Operator::Equal | Operator::NotEqual => (kind, Type::Truth),
                Operator::Less | Operator::LessOrEqual | Operator::Greater | Operator::GreaterOrEqual => {
                    (Type::Number, Type::Truth)
                }
                _ => (Type::Number, Type::Number),
            };
            expect_type(start, kind, operands)?;
            rest.push((operator, self.typed(operands, |parser| parser.binary(level + 1))?));
            kind = result;
        }
        Ok((Expression::chain(first, rest), kind))
    }

    fn unary(&mut self) -> Parsed {
        self.grow(0, 1)?;
        for (symbol, kind, operator) in
            [("!", Type::Truth, Operator::Equal), ("-", Type::Number, Operator::Subtract)]
        {
            if self.eat(symbol) {
                let operand = self.typed(kind, |parser| parser.nested(Self::unary))?;
                return Ok((Expression::chain(Expression::Constant(0.0), vec![(operator, operand)]), kind));
            }
        }
        if self.eat("(") {
            let inner = self.nested(|parser| parser.binary(0))?;
            return self.expect(")").map(|()| inner);
        }
        let start = self.position();
        if let Some(quote) = ["'", "\""].into_iter().find(|quote| self.eat(quote)) {
            let unclosed = (start, format!("this text has no closing {quote}"));
            let (text, _) = self.text[self.at..].split_once(quote).ok_or(unclosed)?;
            self.at += text.len() + quote.len();
            return Ok((Expression::Text(Arc::new(text.as_bytes().into())), Type::Text));
        }
        match self.word() {
            "" => {
                let found =
                    self.rest().chars().next().map(|next| format!(", found `{}`", next.escape_debug()));
                Err((start, format!("expected a number, a name, 'text' or `(`{}", found.unwrap_or_default())))
            }
            word if word.starts_with(|first: char| first.is_ascii_digit() || first == '.') => {
                let number = word.replace('_', "").parse().ok().filter(|number: &f64| number.is_finite());
                let number = number.ok_or((start, "this is not a number".to_owned()))?;
                Ok((Expression::Constant(number), Type::Number))
            }
            word if self.eat("(") => {
                let call = self.nested(|parser| parser.call(start, word))?;
                self.expect(")").map(|()| call)
            }
            word => self.name(start, word),
        }
    }

    fn call(&mut self, start: usize, name: &str) -> Parsed {
        let Some(&(_, function)) = FUNCTIONS.iter().find(|&&(known, _)| known == name) else {
            return self.question(start, name);
        };
        let argument = |parser: &mut Self, kind| parser.typed(kind, |parser| parser.binary(0));
        let expression = match function {
            Function::Random => Expression::Random,
            Function::OfOne(function) => Expression::call(function, argument(self, Type::Number)?),
            Function::OfTwo(operator) => {
                let first = argument(self, Type::Number)?;
                self.expect(",")?;
                Expression::chain(first, vec![(operator, argument(self, Type::Number)?)])
            }
            Function::If => {
                let test = argument(self, Type::Truth)?;
                self.expect(",")?;
                let (then, kind) = self.binary(0)?;
                self.expect(",")?;
                return Ok((Expression::choice(test, then, argument(self, kind)?), kind));
            }
        };
        Ok((expression, Type::Number))
    }

    fn question(&mut self, start: usize, name: &str) -> Parsed {
        let questions =
            self.scope.catalog.facts.iter().enumerate().filter_map(|(index, fact)| match fact.read {
                Reading::Question(ask) => Some((index, fact, ask)),
                _ => None,
            });
        let Some((index, fact, ask)) = questions.clone().find(|(_, fact, _)| fact.name == name) else {
            let known = questions.map(|(_, fact, _)| fact.name.as_str());
            return Err((start, unknown("function", name, known.chain(FUNCTIONS.map(|(known, _)| known)))));
        };
        let about = Arc::new(self.typed(Type::Text, |parser| parser.binary(0))?);
        let question = Question { fact: index, kind: fact.kind, ask, about };
        self.facts.insert(index);
        self.questions.insert(format!("{})", self.text[start..self.at].trim_end()), question.clone());
        Ok((question.whole(), fact.kind))
    }

    fn name(&mut self, start: usize, name: &str) -> Parsed {
        if let Ok(truth) = name.parse::<bool>() {
            return Ok((Expression::Constant(f64::from(truth)), Type::Truth));
        }
        if let Some(term) = self.scope.names.get(name).cloned() {
            self.grow(term.depth + usize::from(term.size > 1), term.size)?;
            self.facts.extend(term.facts);
            self.questions.extend(term.questions);
            self.scope.used.insert(name.to_owned());
            self.names.insert(name.to_owned());
            return Ok((term.expression, term.kind));
        }
        let facts = &self.scope.catalog.facts;
        if let Some(index) = facts.iter().rposition(|fact| fact.name == name) {
            self.facts.insert(index);
            let bare = || (start, format!("`{name}` is asked about a text, as in {name}('a')"));
            return Ok((Expression::of_fact(&facts[index]).ok_or_else(bare)?, facts[index].kind));
        }
        let known = self.scope.names.keys().chain(facts.iter().map(|fact| &fact.name));
        Err((start, unknown("fact or parameter", name, known.map(String::as_str).chain(["random()"]))))
    }

    fn typed(&mut self, wanted: Type, parse: impl FnOnce(&mut Self) -> Parsed) -> Result<Expression, Fault> {
        let start = self.position();
        let (expression, kind) = parse(self)?;
        expect_type(start, kind, wanted).map(|()| expression)
    }

    fn nested(&mut self, parse: impl FnOnce(&mut Self) -> Parsed) -> Parsed {
        self.depth += 1;
        self.grow(0, 0)?;
        let inner = parse(self);
        self.depth -= 1;
        inner
    }

    fn grow(&mut self, depth: usize, size: usize) -> Result<(), Fault> {
        self.deepest = self.deepest.max(self.depth + depth);
        self.size += size;
        if self.deepest > MAX_DEPTH {
            return Err((self.at, format!("a condition may be {MAX_DEPTH} levels deep at most")));
        }
        if self.size > MAX_TERMS {
            return Err((self.at, format!("a condition may have {MAX_TERMS} terms at most")));
        }
        Ok(())
    }

    /// A name or a number, with the sign of its exponent.
    fn word(&mut self) -> &'a str {
        let rest = self.rest();
        let numeric = rest.starts_with(|first: char| first.is_ascii_digit());
        let belongs = |&(at, next): &(usize, char)| {
            next.is_ascii_alphanumeric()
                || matches!(next, '_' | '.')
                || (numeric && matches!(next, '-' | '+') && rest[..at].ends_with(['e', 'E']))
        };
        let len = rest.char_indices().take_while(belongs).count();
        self.at += len;
        &rest[..len]
    }

    fn expect(&mut self, symbol: &str) -> Result<(), Fault> {
        if self.eat(symbol) { Ok(()) } else { Err((self.at, format!("expected `{symbol}`"))) }
    }

    fn eat(&mut self, symbol: &str) -> bool {
        let found = self.rest().starts_with(symbol);
        self.at += if found { symbol.len() } else { 0 };
        found
    }

    fn position(&mut self) -> usize {
        self.at = self.text.len() - self.text[self.at..].trim_start().len();
        self.at
    }

    fn rest(&mut self) -> &'a str {
        &self.text[self.position()..]
    }
}

pub(super) fn expect_type(at: usize, found: Type, wanted: Type) -> Result<(), Fault> {
    if found == wanted {
        return Ok(());
    }
    let hint = if wanted == Type::Text { "; text has quotes, under `[params]` too" } else { "" };
    Err((at, format!("type error: expected {}, but this is {}{hint}", wanted.describe(), found.describe())))
}

/// An expression without its line breaks. Spaces within a line stay, since they may be in a text.
pub(super) fn on_one_line(expression: &str) -> String {
    Vec::from_iter(expression.trim().lines().map(str::trim)).join(" ")
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn value(text: &str) -> Result<f64, Fault> {
        let mut scope = Scope { catalog: &Catalog::bare(), names: BTreeMap::new(), used: BTreeSet::new() };
        compile(text, &mut scope).map(|term| term.expression.constant().unwrap_or(f64::NAN))
    }

    #[test]
    fn operators_bind_as_in_rust() {
        for (text, expected) in [
            ("1 + 2 * 3 - 4 / 2", 5.0),
            ("10 - 3 - 2", 5.0),
            ("-(1 + 1) * 2", -4.0),
            ("1e-1 * 1_0", 1.0),
            ("true || false && false", 1.0),
            ("!true == false", 1.0),
            ("1 + 1 >= 2 && 1 != 2", 1.0),
            ("if(1 < 2, min(3, 4), 9) + max(1, abs(-2))", 5.0),
            ("1 + 7 % 4 * 2", 7.0),
            ("-1 % 4", 3.0),
            ("sqrt(16) + pow(2, 3) + floor(-0.5)", 11.0),
            ("floor(100 * ln(10))", 230.0),
            (r#"'eu/' == "eu/" && ' a' != 'a' && "it's" > 'it'"#, 1.0),
            ("if(1 > 2, 'a', '(é') < 'a' == true", 1.0),
        ] {
            assert_eq!(value(text), Ok(expected), "{text}");
        }
    }

    #[test]
    fn faults_point_at_their_cause() {
        let of_numbers =
            [("1 + true", 4), ("1 && true", 0), ("1 < 2 < 3", 0), ("(1", 2), ("1 = 1", 2), ("rnd()", 0)];
        let of_text = [("'1' == 1", 7), ("'a' + 'b'", 0), ("'a' == 'b", 7), ("'a' == ‘b’", 7)];
        for (text, offset) in of_numbers.into_iter().chain(of_text) {
            assert_eq!(value(text).unwrap_err().0, offset, "{text}");
        }
    }

    #[test]
    fn depth_is_limited_and_length_is_not_depth() {
        let nested = |depth| format!("{}1{}", "(".repeat(depth), ")".repeat(depth));
        assert_eq!(value(&nested(64)), Ok(1.0));
        assert!(value(&nested(65)).unwrap_err().1.contains("64 levels"));
        assert!(value(&"!".repeat(500_000)).is_err());
        assert!(value(&vec!["1"; 10_001].join("+")).unwrap_err().1.contains("terms"));
        assert_eq!(value(&vec!["1"; 1000].join("+")), Ok(1000.0));
    }

    proptest! {
        #![proptest_config(crate::seeded_cases(2000))]

        #[test]
        fn a_fault_is_always_inside_the_text(text in "([-+*/%!<>=&|(), .é0-9e']|min|ln|if|true|random){0,14}") {
            if let Err((offset, _)) = value(&text) {
                prop_assert!(text.is_char_boundary(offset));
            }
        }
    }
}
