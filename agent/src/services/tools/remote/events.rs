//! Server-sent events, read a piece at a time.

#[derive(Default)]
pub struct Events {
    line: Vec<u8>,
    /// The last line ended with a carriage return, to which a line feed may belong.
    after_return: bool,
    data: Vec<u8>,
    /// The event has a type, and it is not `message`.
    is_foreign: bool,
    id: Option<Vec<u8>>,
    /// Of the last event that came whole. A stream is resumed from there.
    pub last_id: Option<Vec<u8>>,
    pub retry_ms: Option<u64>,
}

impl Events {
    /// The bytes that wait for the end of their event.
    pub fn waiting(&self) -> usize {
        self.line.len() + self.data.len()
    }

    /// Forgets an unfinished event, when its connection has closed.
    pub fn restart(&mut self) {
        *self = Self { last_id: self.last_id.take(), retry_ms: self.retry_ms, ..Self::default() };
    }

    fn end_line(&mut self) -> Option<Vec<u8>> {
        let line = std::mem::take(&mut self.line);
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&line);
        if line.is_empty() {
            self.last_id = self.id.take().or(self.last_id.take()).filter(|id| !id.is_empty());
            let (data, is_foreign) =
                (std::mem::take(&mut self.data), std::mem::take(&mut self.is_foreign));
            return (!is_foreign && !data.trim_ascii().is_empty()).then_some(data);
        }
        let mut parts = line.splitn(2, |&byte| byte == b':');
        let (field, value) = (parts.next()?, parts.next().unwrap_or_default());
        let value = value.strip_prefix(b" ").unwrap_or(value);
        match field {
            b"data" => self.data.extend(value.iter().chain(b"\n")),
            b"event" => self.is_foreign = !matches!(value, b"" | b"message"),
            b"id" if value.len() <= 4096 => self.id = Some(value.into()),
            b"retry" => self.retry_ms = str::from_utf8(value).ok()?.parse().ok().or(self.retry_ms),
            _ => {}
        }
        None
    }

    /// Takes bytes from the front of `input` until a message is whole, and gives its data.
    pub fn read(&mut self, input: &mut &[u8]) -> Option<Vec<u8>> {
        while !input.is_empty() {
            if std::mem::take(&mut self.after_return) {
                *input = input.strip_prefix(b"\n").unwrap_or(input);
            }
            let end = input.iter().position(|byte| b"\r\n".contains(byte));
            let (text, rest) = input.split_at(end.unwrap_or(input.len()));
            self.line.extend_from_slice(text);
            *input = rest;
            self.after_return = *input.split_off_first()? == b'\r';
            if let Some(data) = self.end_line() {
                return Some(data);
            }
        }
        None
    }
}

#[test]
fn events_are_the_same_however_the_bytes_are_cut() {
    let stream = b": hi\r\nid: 1\rretry: 9\ndata:\n\nevent: ping\ndata: x\n\nevent: message\r\ndata: {\r\ndata:}\r\n\r\nid: 2\ndata: cut";
    for size in 1..stream.len() {
        let (mut events, mut found) = (Events::default(), Vec::new());
        for mut piece in stream.chunks(size) {
            found.extend(std::iter::from_fn(|| events.read(&mut piece)));
        }
        assert_eq!(found, [b"{\n}\n"]);
        assert_eq!((events.last_id, events.retry_ms), (Some(b"1".into()), Some(9)));
    }
}
