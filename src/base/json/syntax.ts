import { type ParseErrorCode, printParseErrorCode, visit } from "jsonc-parser";

const causes: Partial<Record<ReturnType<typeof printParseErrorCode>, string>> = {
  InvalidSymbol: "JSON has no such word or sign; names and texts need double quotes",
  InvalidNumberFormat: "that is no number",
  PropertyNameExpected: "a name in double quotes is missing",
  ValueExpected: "a value is missing",
  ColonExpected: "a colon is missing",
  CommaExpected: "a comma is missing",
  CloseBraceExpected: "a closing brace is missing",
  CloseBracketExpected: "a closing bracket is missing",
  EndOfFileExpected: "there is more after the value",
  InvalidCommentToken: "JSON has no comments",
  UnexpectedEndOfString: "a text has no closing quote",
  UnexpectedEndOfNumber: "a number breaks off",
  InvalidUnicode: "\\u needs four hex digits",
  InvalidEscapeCharacter: "a backslash in a text must be written twice",
  InvalidCharacter: "a tab or another control character in a text must be escaped",
};

/** The first mistake in a text that JSON.parse has refused. Its error may lack a position, and may quote a secret. */
export function firstSyntaxError(text: string): { line: number; column: number; cause: string } {
  if (text.startsWith("\ufeff")) return { line: 1, column: 1, cause: "it begins with a byte-order mark" };
  let first: ReturnType<typeof firstSyntaxError> | undefined;
  const onError = (code: ParseErrorCode, offset: number, _length: number, line: number, column: number): void => {
    if (first) return;
    const before = text.slice(0, offset).trimEnd();
    const isAfterLast = before.endsWith(",") && /[\]}]/.test(text.charAt(offset));
    const lines = before.split(/\r\n?|\n/);
    first = isAfterLast
      ? { line: lines.length, column: lines.at(-1)?.length ?? 1, cause: "JSON has no comma after the last item" }
      : { line: line + 1, column: column + 1, cause: causes[printParseErrorCode(code)] ?? "it cannot be read" };
  };
  try {
    visit(text, { onError }, { disallowComments: true });
  } catch {}
  return first ?? { line: 1, column: 1, cause: "it cannot be read" };
}
