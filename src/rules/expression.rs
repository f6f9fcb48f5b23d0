//! Compiled conditions.

use std::sync::Arc;

use super::fact::{Fact, FactFn, QuestionFn, Reading, TextFn, Type};
use super::scene::Scene;
use super::value::Value;
use crate::key::Bytes;

/// A checked expression. Names are resolved and constants folded; truth is 1 and falsehood 0.
#[derive(Clone)]
pub(super) enum Expression {
    Constant(f64),
    Fact(FactFn, Subject),
    Random,
    /// A function of one number.
    Call(fn(f64) -> f64, Arc<Expression>),
    /// A value, then operators applied to it from left to right.
    Chain(Arc<(Expression, Vec<(Operator, Expression)>)>),
    /// A test, its value if true and its value if false.
    Choice(Arc<[Expression; 3]>),
    Text(Arc<Bytes>),
    TextFact(TextFn, Subject),
    /// A fact about the range, and the text that it is asked about.
    Question(QuestionFn, Arc<Expression>),
    /// -1, 0 or 1, as one text comes before another, equals it or comes after it.
    Order(Arc<[Expression; 2]>),
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Subject {
    Peer,
    Partner,
    Range,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Operator {
    Or,
    And,
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
    Power,
    Min,
    Max,
}

impl Operator {
    fn apply(self, left: f64, right: f64) -> f64 {
        match self {
            Self::Or => f64::from(left != 0.0 || right != 0.0),
            Self::And => f64::from(left != 0.0 && right != 0.0),
            Self::Equal => f64::from(left == right),
            Self::NotEqual => f64::from(left != right),
            Self::Less => f64::from(left < right),
            Self::LessOrEqual => f64::from(left <= right),
            Self::Greater => f64::from(left > right),
            Self::GreaterOrEqual => f64::from(left >= right),
            Self::Add => left + right,
            Self::Subtract => left - right,
            Self::Multiply => left * right,
            Self::Divide => left / right,
            Self::Remainder => left.rem_euclid(right),
            Self::Power => left.powf(right),
            Self::Min => left.min(right),
            Self::Max => left.max(right),
        }
    }

    pub(super) fn compares(self) -> bool {
        use Operator::{Equal, Greater, GreaterOrEqual, Less, LessOrEqual, NotEqual};
        matches!(self, Equal | NotEqual | Less | LessOrEqual | Greater | GreaterOrEqual)
    }

    /// Whether `left` settles a chain of this operator, whatever follows.
    fn short_circuits(self, left: f64) -> bool {
        (self == Self::And && left == 0.0) || (self == Self::Or && left != 0.0)
    }
}

impl Expression {
    /// `None` if the fact must be asked about a text.
    pub(super) fn of_fact(fact: &Fact) -> Option<Self> {
        let subject = match (fact.needs_range, fact.needs_partner) {
            (true, _) => Subject::Range,
            (_, true) => Subject::Partner,
            _ => Subject::Peer,
        };
        match &fact.read {
            Reading::Number(read) => Some(Self::Fact(read.clone(), subject)),
            Reading::Text(read) => Some(Self::TextFact(read.clone(), subject)),
            Reading::Question(_) => None,
        }
    }

    pub(super) fn chain(mut first: Self, rest: Vec<(Operator, Self)>) -> Self {
        let mut rest = rest.into_iter().peekable();
        while let (Self::Constant(left), Some((operator, Self::Constant(right)))) = (&first, rest.peek()) {
            first = Self::Constant(operator.apply(*left, *right));
            rest.next();
        }
        if rest.peek().is_none() { first } else { Self::Chain(Arc::new((first, rest.collect()))) }
    }

    pub(super) fn call(function: fn(f64) -> f64, argument: Self) -> Self {
        match argument.constant() {
            Some(value) => Self::Constant(function(value)),
            None => Self::Call(function, Arc::new(argument)),
        }
    }

    pub(super) fn choice(test: Self, then: Self, otherwise: Self) -> Self {
        match test.constant() {
            Some(0.0) => otherwise,
            Some(_) => then,
            None => Self::Choice(Arc::new([test, then, otherwise])),
        }
    }

    pub(super) fn order(left: Self, right: Self) -> Self {
        match (left.constant_text(), right.constant_text()) {
            (Some(left), Some(right)) => Self::Constant(f64::from(left.cmp(right) as i8)),
            _ => Self::Order(Arc::new([left, right])),
        }
    }

    pub(super) fn constant_text(&self) -> Option<&Bytes> {
        if let Self::Text(text) = self { Some(text) } else { None }
    }

    pub(super) fn constant(&self) -> Option<f64> {
        if let Self::Constant(value) = self { Some(*value) } else { None }
    }

    pub(super) fn is_never_true(&self) -> bool {
        self.conjuncts().iter().any(|conjunct| conjunct.constant() == Some(0.0))
    }

    pub(super) fn is_random(&self) -> bool {
        self.has(|part| matches!(part, Self::Random))
    }

    pub(super) fn reads_range(&self) -> bool {
        self.has(|part| {
            matches!(
                part,
                Self::Fact(_, Subject::Range) | Self::TextFact(_, Subject::Range) | Self::Question(..)
            )
        })
    }

    /// What must hold for it to, and is the same for every range.
    pub(super) fn guards(&self) -> Vec<Self> {
        self.conjuncts().into_iter().filter(|it| !it.reads_range() && !it.is_random()).cloned().collect()
    }

    /// The same with the facts about `p` filled in, and so quicker to evaluate for many ranges and candidates.
    pub(super) fn given(&self, scene: &Scene<'_>) -> Self {
        match self {
            Self::Fact(read, Subject::Peer) => Self::Constant(read(scene)),
            Self::Call(function, argument) => Self::call(*function, argument.given(scene)),
            Self::Chain(chain) => {
                let rest = chain.1.iter().map(|(operator, operand)| (*operator, operand.given(scene)));
                Self::chain(chain.0.given(scene), rest.collect())
            }
            Self::Choice(choice) => {
                let [test, then, otherwise] = choice.each_ref().map(|part| part.given(scene));
                Self::choice(test, then, otherwise)
            }
            _ => self.clone(),
        }
    }

    /// What `&&` joins, or else the whole.
    fn conjuncts(&self) -> Vec<&Self> {
        match self {
            Self::Chain(chain) if chain.1.iter().all(|(operator, _)| *operator == Operator::And) => {
                [&chain.0]
                    .into_iter()
                    .chain(chain.1.iter().map(|(_, operand)| operand))
                    .flat_map(Self::conjuncts)
                    .collect()
            }
            _ => vec![self],
        }
    }

    fn has(&self, is_sought: fn(&Self) -> bool) -> bool {
        is_sought(self)
            || match self {
                Self::Constant(_) | Self::Fact(..) | Self::Random | Self::Text(_) | Self::TextFact(..) => {
                    false
                }
                Self::Call(_, argument) | Self::Question(_, argument) => argument.has(is_sought),
                Self::Chain(chain) => {
                    chain.0.has(is_sought) || chain.1.iter().any(|(_, it)| it.has(is_sought))
                }
                Self::Choice(choice) => choice.iter().any(|it| it.has(is_sought)),
                Self::Order(texts) => texts.iter().any(|it| it.has(is_sought)),
            }
    }

    #[inline]
    pub(super) fn evaluate(&self, scene: &mut Scene<'_>) -> f64 {
        match self {
            Self::Constant(value) => *value,
            Self::Fact(read, _) => read(scene),
            Self::Random => scene.random(),
            Self::Call(function, argument) => Self::evaluate_call(*function, argument, scene),
            Self::Chain(chain) => Self::evaluate_chain(&chain.0, &chain.1, scene),
            Self::Choice(choice) => Self::evaluate_choice(choice, scene),
            _ => self.evaluate_on_text(scene),
        }
    }

    /// `kind` is the expression's own.
    pub(super) fn value(&self, kind: Type, scene: &mut Scene<'_>) -> Value {
        match kind {
            Type::Number => Value::Number(self.evaluate(scene)),
            Type::Truth => Value::Truth(self.evaluate(scene) != 0.0),
            Type::Text => Value::Text(self.text(scene)),
        }
    }

    fn evaluate_on_text(&self, scene: &mut Scene<'_>) -> f64 {
        match self {
            Self::Question(ask, about) => {
                let about = about.text(scene);
                ask(scene, &about)
            }
            Self::Order(texts) => f64::from(texts[0].text(scene).cmp(&texts[1].text(scene)) as i8),
            _ => f64::NAN,
        }
    }

    fn text(&self, scene: &mut Scene<'_>) -> Bytes {
        match self {
            Self::Text(text) => Bytes::clone(text),
            Self::TextFact(read, _) => read(scene),
            Self::Choice(choice) => choice[if choice[0].evaluate(scene) != 0.0 { 1 } else { 2 }].text(scene),
            _ => Bytes::default(),
        }
    }

    fn evaluate_call(function: fn(f64) -> f64, argument: &Self, scene: &mut Scene<'_>) -> f64 {
        function(argument.evaluate(scene))
    }

    fn evaluate_chain(first: &Self, rest: &[(Operator, Self)], scene: &mut Scene<'_>) -> f64 {
        let mut value = first.evaluate(scene);
        for (operator, operand) in rest {
            if operator.short_circuits(value) {
                break;
            }
            value = operator.apply(value, operand.evaluate(scene));
        }
        value
    }

    fn evaluate_choice([test, then, otherwise]: &[Self; 3], scene: &mut Scene<'_>) -> f64 {
        if test.evaluate(scene) != 0.0 { then.evaluate(scene) } else { otherwise.evaluate(scene) }
    }
}
