package input

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// sift finds the items that start with y. It also returns those that it was asked about.
func sift(f Format, absent bool, files ...io.Reader) (written string, asked []string, err error) {
	var out strings.Builder
	s := Sieve{Format: f, Absent: absent, Out: &out, Ask: func(items [][]byte, found []bool) error {
		asked = append(asked, asStrings(items)...)
		for i, item := range items {
			found[i] = len(item) == 0 || item[0] == 'y'
		}
		return nil
	}}
	for _, r := range files {
		if err := s.Read("file", r, func(string) {}); err != nil {
			return out.String(), asked, err
		}
	}
	return out.String(), asked, nil
}

func TestSieveWritesBytesAsTheyCame(t *testing.T) {
	wide := func(text string) string { return encode(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), text) }
	wider := func(text string) string { return encode(utf32.UTF32(utf32.BigEndian, utf32.UseBOM), text) }
	id := Format{Column: "id"}
	for _, c := range []struct {
		format        Format
		files         []string
		found, absent string
	}{
		{Format{}, []string{""}, "", ""},
		{Format{}, []string{" y1\t\n\nn\ny2"}, " y1\t\ny2\n", "n\n"},
		{Format{}, []string{"y1\r\nn\r\r\ny2\rn2\ny3"}, "y1\r\ny2\ry3\r\n", "n\rn2\n"},
		{Format{}, []string{"\ufeffy1\nn\n"}, "\ufeffy1\n", "n\n"},
		{Format{}, []string{wide("n\r\nyë😀\r\n")}, wide("yë😀\r\n"), wide("n\r\n")},
		{Format{}, []string{wider("n\nyë\n")}, wider("yë\n"), wider("n\n")},
		{Format{}, []string{wide("y1"), "yë\n", wide("y3\n")}, wide("y1\nyë\ny3\n"), ""},
		{Format{Encoding: charmap.Windows1252}, []string{"y\xeb\nn\x80\n"}, "y\xeb\n", "n\x80\n"},
		{Format{Exact: true}, []string{"y\xff\r\n\n y\r"}, "y\xff\r\n\n", " y\r\n"},
		{id, []string{"n,ID\n"}, "n,ID\n", "n,ID\n"},
		{id, []string{"\ufeffTitle\r\n\r\nn;ID\r\n\"a\r\n\"\"b\"; y \r\n;\r\n2;\r\nn;ID\r\n3;\"n\"\r\n"},
			"\ufeffn;ID\r\n\"a\r\n\"\"b\"; y \r\n", "\ufeffn;ID\r\n2;\r\n3;\"n\"\r\n"},
		{id, []string{"n,id\n1,y", "n,id\r\n2,y\r\n", "id,m\ny,3\n"}, "n,id\n1,y\n2,y\r\nid,m\ny,3\n", "n,id\nid,m\n"},
		{id, []string{"n,id\n1,y\n", "n;id\n2;y\n"}, "n,id\n1,y\nn;id\n2;y\n", "n,id\nn;id\n"},
		{Format{Column: "2"}, []string{"1,y\n2,n\n"}, "1,y\n", "2,n\n"},
	} {
		for _, pace := range []func(io.Reader) io.Reader{iotest.DataErrReader, iotest.OneByteReader} {
			for absent, want := range map[bool]string{false: c.found, true: c.absent} {
				var files []io.Reader
				for _, text := range c.files {
					files = append(files, pace(strings.NewReader(text)))
				}
				if got, _, err := sift(c.format, absent, files...); err != nil || got != want {
					t.Errorf("%q with absent %v gave %q, %v; want %q", c.files, absent, got, err, want)
				}
			}
		}
	}
}

// The table is several blocks long, so that rows and line ends fall across their edges.
func TestSieveOfARandomTable(t *testing.T) {
	r := rand.New(rand.NewPCG(3, 3))
	end := func() string { return []string{"\n", "\r\n", "\r"}[r.IntN(3)] }
	var table, want bytes.Buffer
	table.WriteString("note,id\n")
	want.WriteString("note,id\n")
	for i := 0; table.Len() < 3*blockSize; i++ {
		first := "yn"[r.IntN(2)]
		row := fmt.Sprintf("\"a%sb\",%c%d%s", end(), first, i, end())
		table.WriteString(row)
		if first == 'y' {
			want.WriteString(row)
		}
	}
	if got, _, err := sift(Format{Column: "id"}, false, &table); err != nil || got != want.String() {
		t.Errorf("got %d bytes and %v, want %d", len(got), err, want.Len())
	}
}

// A Sieve asks about the items that load would add. Had it asked about others, a no would be false.
func FuzzSieve(f *testing.F) {
	for _, text := range savedForms("t\n\na,b\n1,\"y\"\"\n\"\n") {
		f.Add(text, "b")
		f.Add(text, "")
	}
	f.Fuzz(func(t *testing.T, text, column string) {
		format := Format{Column: column}
		var want []string
		wantErr := format.Items("file", strings.NewReader(text), func(items [][]byte) error {
			want = append(want, asStrings(items)...)
			return nil
		}, func(string) {})
		_, asked, err := sift(format, true, strings.NewReader(text))
		asked = slices.DeleteFunc(asked, func(item string) bool { return item == "" })
		if (err == nil) != (wantErr == nil) || err == nil && !slices.Equal(asked, want) {
			t.Errorf("asked about %q (%v), want %q (%v)", asked, err, want, wantErr)
		}
	})
}
