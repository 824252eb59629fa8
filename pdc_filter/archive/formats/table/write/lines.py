"""The rows of a text table that stays text: whatever is not edited keeps its very letters."""

import re

from pdc_filter.archive.formats.table.cells import guard, is_numberlike, looks_like_formula
from pdc_filter.archive.formats.table.read.blocks import Block
from pdc_filter.archive.formats.table.read.layout import Layout
from pdc_filter.archive.formats.table.read.text import TextBlock, TextSource
from pdc_filter.archive.formats.table.write.spelling import RowEdit

_NOTHING = "-"  # for an empty mark or flag, where blanks part the cells


class LineRows:
    """Makes lines, with their line ends. The marks go in `marks_column`."""

    def __init__(self, source: TextSource, layout: Layout, marks_column: int) -> None:
        self._source, self._layout, self._form = source, layout, source.form
        self._marks_column, self._adds_column = marks_column, layout.marks_column is None
        self._width = layout.header.extent.width
        self._measured = set(layout.mapping.columns)
        self._block: TextBlock
        self._formula = re.compile(r"[=@(!]|[-+][A-Za-z]")

    def _guarded(self, line: str) -> str:
        form = self._form
        tokens = form.tokens(line)
        if not any(looks_like_formula(form.cell(token)) for token in tokens):
            return line
        cells = map(form.cell, tokens)
        return form.join(
            [form.token(guard(c), t) if looks_like_formula(c) else t for c, t in zip(cells, tokens, strict=True)]
        )

    def head(self, label: str) -> list[str]:
        """The rows above the data, with `label` over the marks."""
        header, form = self._layout.header, self._form
        lines = [self._guarded(line) for line in self._source.head[: header.extent.top]]
        for row in header.rows if self._adds_column else ():
            text = label if row == header.name_row else _NOTHING * form.spaced
            if form.spaced:
                lines[row] = f"{lines[row].rstrip()}  {text}"
            else:
                tokens = form.tokens(lines[row])
                lines[row] = form.join([*tokens, *[""] * (self._width - len(tokens)), form.token(text, tokens[-1])])
        if header.name_row is None and self._adds_column:
            names = [form.token(f"column_{column + 1}") for column in range(self._width)]
            lines.append(form.join([*names, form.token(label)]))
        return [f"{line}\n" for line in lines]

    def untouched(self, block: Block) -> list[str]:
        assert isinstance(block, TextBlock)
        self._block, form = block, self._form
        self._lines = block.lines
        if block.may_hold_formulas():
            self._lines = [self._guarded(line) if self._formula.search(line) else line for line in block.lines]
        if not self._adds_column:
            lines = [f"{line}\n" for line in self._lines]
        elif block.regular:
            ending = f" {_NOTHING}\n" if form.spaced else f"{form.separator}\n"
            lines = [line + ending for line in self._lines]
        else:
            lines = [self._with_empty_mark(line) for line in self._lines]
        if self._is_cut(len(block) - 1):
            lines[-1] = self._edited(RowEdit(len(block) - 1, False, False, {}))  # half a number must not pass for one
        for row, blanks in zip(block.places.searchsorted(list(block.blanks)), block.blanks.values(), strict=True):
            lines[row] += blanks
        return lines

    def _is_cut(self, row: int) -> bool:
        block = self._block
        if not block.cut or row != len(block) - 1 or not block.lines[row].lstrip(" \"'")[:1].isdigit():
            return False
        return len(self._form.tokens(block.lines[row])) < block.extent.needed

    def _with_empty_mark(self, line: str) -> str:
        form = self._form
        count = len(form.tokens(line))
        if form.spaced:
            return f"{line} {_NOTHING}\n" if count == self._width else f"{line}\n"
        return f"{line}{form.separator * (self._width + 1 - count) * (count > 1)}\n"

    def edited(self, edit: RowEdit) -> str:
        if edit.added or not self._block.blanks:
            return self._edited(edit)
        return self._edited(edit) + self._block.blanks.get(int(self._block.places[edit.row]), "")

    def _edited(self, edit: RowEdit) -> str:
        form, line = self._form, self._lines[edit.row]
        near = form.tokens(line)
        cut = self._is_cut(edit.row)
        size = max(self._width, self._marks_column + 1)
        if not form.spaced and form.quote not in line and f"{form.separator} " not in line and not cut:
            tokens = [""] * size if edit.added else near + [""] * (size - len(near))
            for column, text in edit.texts.items():
                tokens[column] = text
            joined = form.join(tokens)
            if joined.count(form.separator) == len(tokens) - 1 and form.quote not in joined and "\n" not in joined:
                return joined + "\n"
        kept = [] if edit.added else near[: len(near) - cut]
        like = near + [""] * (size - len(near))
        texts = dict.fromkeys(range(len(kept), size), "") | edit.texts
        tokens = kept + [""] * (size - len(kept))
        for column, text in texts.items():
            if form.spaced and not text and column not in self._measured and not is_numberlike(like[column].strip()):
                text = _NOTHING
            tokens[column] = form.token(text, like[column])
            if form.spaced and column == 0 and not line[:1].isspace():
                tokens[0] = tokens[0].lstrip()
        return form.join(tokens) + "\n"
