//! Writes compact JSON with each object's keys in order, and builds no tree to do so.
//!
//! That is RFC 8785's form as long as the keys are plain ASCII and the numbers small integers.

use std::cell::RefCell;
use std::io::{self, ErrorKind, Write};

use serde::Serialize;
use serde_json::ser::{CompactFormatter, Formatter, Serializer};

/// `None` if it holds any other key or number, or a key twice.
pub(crate) fn to_string(value: &impl Serialize) -> Option<String> {
    let text = RefCell::new(Vec::with_capacity(256));
    let sorter = Sorter { text: &text, members: Vec::new(), objects: Vec::new() };
    value.serialize(&mut Serializer::with_formatter(Output(&text), sorter)).ok()?;
    String::from_utf8(text.into_inner()).ok()
}

struct Output<'a>(&'a RefCell<Vec<u8>>);

impl Write for Output<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.0.borrow_mut().write_all(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Where `"key":value` lies in the text.
struct Member {
    start: usize,
    key_end: usize,
    end: usize,
}

impl Member {
    fn key<'a>(&self, text: &'a [u8]) -> &'a [u8] {
        &text[self.start + 1..self.key_end - 1]
    }
}

/// Puts an object's members in order once it has been written.
struct Sorter<'a> {
    text: &'a RefCell<Vec<u8>>,
    /// Those of the objects that are open.
    members: Vec<Member>,
    /// Where each open object's start in `members`.
    objects: Vec<usize>,
}

fn require(is_plain: bool) -> io::Result<()> {
    is_plain.then_some(()).ok_or(ErrorKind::Unsupported.into())
}

macro_rules! never_plain {
    ($($method:ident: $kind:ty),*) => {$(
        fn $method<W: Write + ?Sized>(&mut self, _: &mut W, _: $kind) -> io::Result<()> {
            require(false)
        }
    )*};
}

impl Formatter for Sorter<'_> {
    never_plain!(
        write_f32: f32, write_f64: f64, write_i128: i128, write_u128: u128,
        write_number_str: &str, write_raw_fragment: &str
    );

    fn write_i64<W: Write + ?Sized>(&mut self, output: &mut W, number: i64) -> io::Result<()> {
        require(number.unsigned_abs() <= 1 << 53)?;
        CompactFormatter.write_i64(output, number)
    }

    fn write_u64<W: Write + ?Sized>(&mut self, output: &mut W, number: u64) -> io::Result<()> {
        require(number <= 1 << 53)?;
        CompactFormatter.write_u64(output, number)
    }

    fn begin_object<W: Write + ?Sized>(&mut self, output: &mut W) -> io::Result<()> {
        self.objects.push(self.members.len());
        output.write_all(b"{")
    }

    fn begin_object_key<W: Write + ?Sized>(
        &mut self,
        to: &mut W,
        is_first: bool,
    ) -> io::Result<()> {
        CompactFormatter.begin_object_key(to, is_first)?;
        self.members.push(Member { start: self.text.borrow().len(), key_end: 0, end: 0 });
        Ok(())
    }

    fn end_object_key<W: Write + ?Sized>(&mut self, _: &mut W) -> io::Result<()> {
        let (text, member) = (self.text.borrow(), self.members.last_mut());
        let member = member.ok_or(ErrorKind::InvalidData)?;
        member.key_end = text.len();
        require(member.key(&text).iter().all(|&byte| byte.is_ascii() && byte != b'\\'))
    }

    fn end_object_value<W: Write + ?Sized>(&mut self, _: &mut W) -> io::Result<()> {
        self.members.last_mut().ok_or(ErrorKind::InvalidData)?.end = self.text.borrow().len();
        Ok(())
    }

    fn end_object<W: Write + ?Sized>(&mut self, _: &mut W) -> io::Result<()> {
        let first = self.objects.pop().ok_or(ErrorKind::InvalidData)?;
        let (text, members) = (&mut *self.text.borrow_mut(), &mut self.members[first..]);
        let is_ordered = |members: &[Member], text: &[u8]| {
            members.is_sorted_by(|one, next| one.key(text) < next.key(text))
        };
        if !is_ordered(members, text) {
            let start = members[0].start;
            members.sort_unstable_by(|one, other| one.key(text).cmp(other.key(text)));
            require(is_ordered(members, text))?;
            let unsorted = text.split_off(start);
            for member in members {
                text.extend_from_slice(&unsorted[member.start - start..member.end - start]);
                text.push(b',');
            }
            text.pop();
        }
        text.push(b'}');
        self.members.truncate(first);
        Ok(())
    }
}

#[test]
fn only_what_is_plain_is_written() {
    #[derive(Serialize)]
    struct Pair<T> {
        b: u8,
        #[serde(flatten)]
        rest: T,
    }
    let with = |rest: serde_json::Value| to_string(&[Pair { b: 1, rest }]);
    let sorted = with(serde_json::json!({"a!": {}, "a": [-2]}));
    assert_eq!(sorted.unwrap(), r#"[{"a":[-2],"a!":{},"b":1}]"#);
    for rest in [r#"{"b":2}"#, r#"{"é":2}"#, r#"{"\n":2}"#, r#"{"a":1.0}"#] {
        assert_eq!(with(rest.parse().unwrap()), None, "{rest}");
    }
}
