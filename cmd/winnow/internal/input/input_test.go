package input

import (
	"bytes"
	"compress/gzip"
	"encoding/csv"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"winnow/cmd/winnow/internal/progress"
)

func read(f Format, r io.Reader) (items, notes []string, err error) {
	err = Files{Stdin: r}.Each(progress.Bar{}, func(name string, r io.Reader) error {
		return f.Items(name, r, func(batch [][]byte) error {
			items = append(items, asStrings(batch)...)
			return nil
		}, func(note string) { notes = append(notes, note) })
	})
	return items, notes, err
}

// expect reads text at once, and in pieces as from a slow pipe.
func expect(t *testing.T, f Format, text string, want ...string) {
	t.Helper()
	head, tail := text[:min(len(text), 16)], text[min(len(text), 16):]
	slow := io.MultiReader(strings.NewReader(head), iotest.OneByteReader(strings.NewReader(tail)))
	for _, r := range []io.Reader{strings.NewReader(text), slow} {
		if got, _, err := read(f, r); err != nil || !slices.Equal(got, want) {
			t.Errorf("%+v of %.200q gave %.200q, %v; want %.200q", f, text, got, err, want)
		}
	}
}

func encode(e encoding.Encoding, text string) string {
	encoded, _ := e.NewEncoder().String(text)
	return encoded
}

func zipped(text string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return out.String()
}

func savedForms(clean string) []string {
	windows := strings.ReplaceAll(clean, "\n", "\r\n")
	return []string{
		clean, windows, strings.ReplaceAll(clean, "\n", "\r"), strings.TrimSuffix(clean, "\n"),
		"\ufeff" + windows + "\x1a", "\n \n" + strings.ReplaceAll(clean, "\n", " \n\n"),
		encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), windows),
		encode(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), clean),
		encode(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), clean),
		encode(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), clean),
		zipped("\ufeff" + windows), zipped(clean[:5]) + zipped(clean[5:]),
	}
}

func TestUntidyLinesReadLikeCleanOnes(t *testing.T) {
	const clean = "alpha\nzoë b\n\"c\",d\n"
	for _, text := range savedForms(clean) {
		expect(t, Format{}, text, "alpha", "zoë b", `"c",d`)
	}
	expect(t, Format{Encoding: charmap.Windows1252}, "zo\xeb\n", "zoë")
	expect(t, Format{Exact: true}, "\ufeffa \r\n\n\xff\x00", "\ufeffa \r", "", "\xff\x00")
}

func TestUntidyCSVReadsLikeCleanCSV(t *testing.T) {
	const clean = "id,email,price\n1,a@x,1.5\n2,zoë@x,2\n3,\"c,d\",3\n"
	tables := append(savedForms(clean),
		"id;EMAIL;price\n1;a@x;1,5\n2;zoë@x;2,0\n3;c,d;3,0\n",
		"id\tE-mail\tprice\n1\ta@x\t5\" disk\n2\tzoë@x\t\n3\tc,d\t3\n",
		"sep=|\nid|email|price\n1|a@x|1\n2|zoë@x|2\n3|c,d|3\n",
		"\"id\", \"Email\" , price,\n1, a@x ,\"two\nlines\",\n,,,\n2,zoë@x\n3, \"c,d\",3,\n",
		"Email\n\"Q3\" report, final\n\n"+clean,
		"Customers,,\nExported,today,\n,,\n"+clean+"3 rows\n",
		"id,email,price\n1,a@x,1.5\n\ufeffid,email,price\n2,zoë@x,2\n3,\"c,d\",3\n",
	)
	for _, text := range tables {
		expect(t, Format{Column: "email"}, text, "a@x", "zoë@x", "c,d")
		expect(t, Format{Column: "2", Header: true}, text, "a@x", "zoë@x", "c,d")
	}
}

func TestColumnIsChosenByNameOrNumber(t *testing.T) {
	expect(t, Format{Column: "name"}, "People\nName\nSmith, Ann\n\" B \"\"C\"\"\"\nDoe, Jo\n", "Smith, Ann", ` B "C"`, "Doe, Jo")
	expect(t, Format{Column: "id"}, "ID,id\n1,2\n", "2")
	expect(t, Format{Column: "2024"}, "name,2024\na,5\n", "5")
	expect(t, Format{Column: "1"}, "a,\nb,2\nc,3\n", "a", "b", "c")
	expect(t, Format{Column: "1"}, "Report\n\na,1\nb,2\n", "a", "b")
	expect(t, Format{Column: "1", Header: true}, "x,y,\na,1,1\nb,2,2\n", "a", "b")
	expect(t, Format{Column: "1", Header: true}, "Report,\nx,y\na,1\n", "a")
	expect(t, Format{Column: "1"}, "a\nb\n", "a", "b")
	expect(t, Format{Column: "2", Separator: ';'}, "1,5;2,5\n", "2,5")
	expect(t, Format{Column: "email"}, "id,email\n")
	expect(t, Format{Column: "email"}, "\n")
}

func TestWhatIsAssumedIsSaid(t *testing.T) {
	_, notes, _ := read(Format{Column: "2"}, strings.NewReader("Report\nid,email\n1,a\n2,\n"))
	want := []string{"rows left out as a title above the table: 1",
		`the first item is "email"; if that is the column's name, give --header`, "rows with nothing in the column: 1"}
	if !slices.Equal(notes, want) {
		t.Errorf("got %q", notes)
	}
}

func TestFaultsNameTheirCause(t *testing.T) {
	many := "a,b\n" + strings.Repeat("1,2\n", 1000)
	for _, c := range []struct{ column, text, want string }{
		{"", "a\r\nb\r\nzo\xeb\r\n", `line 3 is not UTF-8 text ("zo\xeb"): name the file's --encoding`},
		{"", "PK\x03\x04...", "spreadsheet"},
		{"c", many, `no column is named "c": line 1 has ["a" "b"]`},
		{"3", many, "there is no column 3: the columns are 1 to 2"},
		{"0", many, "there is no column 0"},
		{"a", "A,A\n1,2\n", "columns 1 and 2 are both named"},
		{"2", "1,5;2,5\n3,5;4,5\n", "choose one with --separator"},
		{"b", many + "Smith, Ann,2\n", "line 1002 has 3 cells where the table has 2"},
		{"b", many + "\"x\ny\",1\n\"open,2\n3,4\n", "line 1004: a quote is opened and never closed"},
		{"b", many + "\"open,2\n" + strings.Repeat("3,4\n", maxOpenQuote/3), "line 1002: a quote is opened"},
		{"b", many + "\"a\"b,2\n", "line 1002: text follows a closing quote"},
	} {
		_, _, err := read(Format{Column: c.column}, strings.NewReader(c.text))
		if err == nil || !strings.HasPrefix(err.Error(), "standard input: ") || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%.40q gave %v, want %s", c.text, err, c.want)
		}
	}
}

func TestCutGzipGivesNoCutItem(t *testing.T) {
	var text strings.Builder
	for i := range 50_000 {
		fmt.Fprintf(&text, "%d-end\n", i*7919)
	}
	whole := zipped(text.String())
	items, _, err := read(Format{}, strings.NewReader(whole[:len(whole)/2]))
	if err == nil || !strings.Contains(err.Error(), "cut gzip") || len(items) == 0 || !strings.HasSuffix(items[len(items)-1], "-end") {
		t.Errorf("got %d items and %v", len(items), err)
	}
}

type endless struct{}

func (endless) Read(p []byte) (int, error) { return min(len(p), 64<<10), nil }

func TestEndlessLineIsRefused(t *testing.T) {
	if _, _, err := read(Format{Exact: true}, endless{}); err == nil || !strings.Contains(err.Error(), "longer than 64 MiB") {
		t.Errorf("got %v", err)
	}
}

func TestColumnsOfRandomCSVAreReadBack(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	pieces := []string{"a", "é", ",", ";", "\t", `"`, "\n", " ", "|"}
	for range 60 {
		var text strings.Builder
		w := csv.NewWriter(&text)
		w.Comma = rune(",;\t|"[random.IntN(4)])
		_ = w.Write([]string{"x", "y", "z"})
		var want []string
		for range random.IntN(400) {
			cells := make([]string, 3)
			for i := range cells {
				cells[i] = "<" + pieces[random.IntN(len(pieces))] + pieces[random.IntN(len(pieces))] + ">"
			}
			_ = w.Write(cells)
			want = append(want, cells[1])
		}
		w.Flush()
		expect(t, Format{Column: "y"}, text.String(), want...)
	}
}

// A cell is searched eight bytes at a time, so its end is tried at each place, after bytes that differ from it by one bit.
func TestAPlainCellEndsAtAnyPlace(t *testing.T) {
	for _, end := range []byte{',', '\n'} {
		for bit := range 8 {
			for length := range 25 {
				filler := bytes.Repeat([]byte{end ^ 1<<bit}, length)
				for _, want := range []string{"", string(end), string(end) + "next,cell\nand row"} {
					if cell, rest := plainCell(append(filler, want...), ','); string(rest) != want || !bytes.Equal(cell, trim(filler)) {
						t.Fatalf("%q and then %q gave %q and %q", filler, want, cell, rest)
					}
				}
			}
		}
	}
}

func FuzzItems(f *testing.F) {
	for _, text := range savedForms("t\n\na,b\n1,\"2\"\"\n\"\n") {
		f.Add(text, "b", false)
		f.Add(text, "2", true)
	}
	f.Fuzz(func(t *testing.T, text, column string, header bool) {
		items, _, _ := read(Format{Column: column, Header: header}, strings.NewReader(text))
		for _, item := range items {
			if item == "" || !isText([]byte(item)) {
				t.Errorf("got the item %q", item)
			}
		}
	})
}

// Whatever encoding/csv takes, a row takes in the same way, but for spaces at the ends of cells.
func FuzzRow(f *testing.F) {
	f.Add("a,\"b\"\"\nc\",,d\nrest")
	f.Fuzz(func(t *testing.T, text string) {
		want, err := csv.NewReader(strings.NewReader(text)).Read()
		if err != nil || strings.Contains(text, "\r") || text[0] == '\n' {
			return
		}
		var r row
		_, err = r.parse([]byte(text), ',')
		same := func(a []byte, b string) bool { return bytes.Equal(trim(a), trim([]byte(b))) }
		if err != nil || !slices.EqualFunc(r.cells, want, same) {
			t.Errorf("got %q, %v; want %q", r.cells, err, want)
		}
	})
}
