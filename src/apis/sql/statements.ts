// Finds the statements and placeholders in SQL text, since the library ignores whatever follows the first statement and
// binds NULL where a value is missing. Nothing here decides what a statement may do.
import { invalid } from "../../base/errors.js";

const token =
  /--[^\n]*|\/\*[\s\S]*?(?:\*\/|$)|'[^']*'?|"[^"]*"?|`[^`]*`?|\[[^\]]*\]?|\?\d*|[:@$]?[\w\u0080-\uffff][\w$\u0080-\uffff]*|;/g;
const triggerStart = /^(explain (query plan )?)?create (temp |temporary )?trigger /i;
const maxShownChars = 20_000;
const maxShownTexts = 20;

export interface StatementText {
  readonly sql: string;
  /** As they are written, such as ":site" or "?". */
  readonly placeholders: readonly string[];
}

/** Leaves out those that are empty. */
export function* statementsIn(text: string): Iterable<StatementText> {
  if (text.includes("\0")) throw invalid("the statement", "has a NUL character");
  let start = 0;
  let placeholders: string[] = [];
  let head: string[] = [];
  let last = "";
  let beforeLast = "";
  for (const { 0: word, index } of text.matchAll(token)) {
    if (word.startsWith("--") || word.startsWith("/*")) continue;
    // A trigger's body has semicolons of its own, and ends with "; END".
    const isEnd =
      word === ";" && (!triggerStart.test(`${head.join(" ")} `) || (beforeLast === ";" && /^end$/i.test(last)));
    if (isEnd) {
      if (head.length > 0) yield { sql: text.slice(start, index), placeholders };
      start = index + 1;
      placeholders = [];
      head = [];
    } else if (head.length < 6) head.push(word.slice(0, 10));
    if (/^[?:@$]/.test(word)) placeholders.push(word);
    beforeLast = last;
    last = word;
  }
  if (head.length > 0) yield { sql: text.slice(start), placeholders };
}

export function oneStatement(text: string): StatementText {
  const [first, second] = statementsIn(text);
  if (!first) throw invalid("the statement", "is empty");
  if (second)
    throw invalid("the text", "has more than one statement; send those to BulkUpdate, as `voltmesh db exec` does");
  return first;
}

/** The start of some texts, for the audit log, which must not hold the values that are written. */
export function withoutStrings(texts: readonly string[]): string {
  const shown = (text: string): string =>
    text
      .slice(0, maxShownChars)
      .replace(token, (word) => (word.startsWith("'") ? "'…'" : /^(--|\/\*)/.test(word) ? " " : word));
  return texts.slice(0, maxShownTexts).map(shown).join("; ").replace(/\s+/g, " ");
}
