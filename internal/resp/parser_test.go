package resp

import (
	"bytes"
	"errors"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/tidwall/redcon"
)

// parseAll feeds input step bytes at a time, and prints the commands and the error that it gives.
func parseAll(input []byte, step int, guest bool) string {
	var out strings.Builder
	p, start := Parser{Guest: guest}, 0
	for end := 0; end < len(input); {
		end = min(end+step, len(input))
		for {
			args, size, err := p.Next(input[start:end:end], nil)
			if err != nil {
				return out.String() + err.Error()
			}
			if size == 0 {
				break
			}
			start += size
			if len(args) > 0 {
				fmt.Fprintf(&out, "%q", args)
			}
		}
	}
	return out.String()
}

var requests = map[string]string{
	"*2\r\n$4\r\nECHO\r\n$0\r\n\r\n":                                    `["ECHO" ""]`,
	"*0\r\n*-1\r\n\r\n\n*1\r\n$1\r\na\r\n":                              `["a"]`,
	"*1\r\n$12\r\n*1\r\n$2\r\nab\r\n\r\n":                               `["*1\r\n$2\r\nab\r\n"]`,
	"*1\r\n$1000\r\n" + strings.Repeat("x", 1000) + "\r\n":              `["` + strings.Repeat("x", 1000) + `"]`,
	"*1\r\n$9999\r\n" + strings.Repeat("x", 9999) + "\r\n":              `["` + strings.Repeat("x", 9999) + `"]`,
	"*2\r\n$1\r\na\r\n$10000\r\n" + strings.Repeat("x", 10000) + "\r\n": `["a" "` + strings.Repeat("x", 10000) + `"]`,
	"*11\r\n" + strings.Repeat("$1\r\nx\r\n", 11):                       "[" + strings.Repeat(`"x" `, 10) + `"x"]`,
	"*3\r\n$2\r\nab\r\n$2\r\ncd\r\n$2\r\nefg\n\r\n":                     errUnterminated.Error(),
	"PING\r\n*1\r\n:1\r\n":                                              `["PING"]` + ProtocolError("expected '$', got ':'").Error(),
	"*1\r\n$9223372036854775807\r\n":                                    errLongArgument.Error(),
	"*1\r\n$67108865\r\n":                                               errLongArgument.Error(),
	"*1\r\n$67108864\r\nab":                                             "",
	"*1\r\n$99999999999999999999\r\n":                                   errLength.Error(),
	"*1\r\n$-2\r\n":                                                     errLength.Error(),
	"*1\r\n$01\r\na\r\n":                                                errLength.Error(),
	"*1\r\n$1\nab\r\n":                                                  errLength.Error(),
	"*1\r\n$" + strings.Repeat("1", 30):                                 errLength.Error(),
	"*1\r\n$1\r\nab\r\n":                                                errUnterminated.Error(),
	"*9223372036854775807\r\n":                                          errTooManyArgs.Error(),
	"*x\r\n":                                                            errCount.Error(),
	"$3 a b\r\n":                                                        `["$3" "a" "b"]`,
	" a\tb  \"c d\" 'e\\'f' \"\\x41\\n\\q\\xZZ\" g\"h i\" \"\"\n":       `["a" "b" "c d" "e'f" "A\nqxZZ" "gh i" ""]`,
	"a \"b\n":  errQuotesInvalid.Error(),
	"a 'b'c\n": errQuotesInvalid.Error(),
}

func TestRequestsReadTheSameHoweverTheyArrive(t *testing.T) {
	for input, want := range requests {
		for _, step := range []int{1, 2, 7, len(input)} {
			if got := parseAll([]byte(input), step, false); got != want {
				t.Errorf("%.60q, %d bytes at a time: %.100s, want %.100s", input, step, got, want)
			}
		}
	}
}

func TestRequestsPastALimitAreRefused(t *testing.T) {
	longest := strings.Repeat("x", MaxInline)
	if got := parseAll([]byte(longest+"\r\n"), 1, false); got != `["`+longest+`"]` {
		t.Errorf("the longest line: %.100s", got)
	}
	for input, want := range map[string]error{
		longest + "x": errLongInline, longest + "x\n": errLongInline, "*11\r\n": errGuestCount, "*1\r\n$16385\r\n": errGuestLength,
	} {
		if got := parseAll([]byte(input), len(input), true); got != want.Error() {
			t.Errorf("%.20q: %.100s", input, got)
		}
	}
	// The length that passes the limit is refused before its bytes arrive.
	p, in := Parser{checked: MaxCommand - 100, left: 1}, make([]byte, MaxCommand-94)
	in[0] = '*'
	copy(in[p.checked:], "$100\r\n")
	if _, _, err := p.Next(in, nil); !errors.Is(err, errLongCommand) {
		t.Errorf("a command past 512 MiB: %v", err)
	}
}

// There are several ways through a frame, one of them redcon's, and they must agree.
func FuzzParser(f *testing.F) {
	for input := range requests {
		f.Add([]byte(input), uint8(2), false)
	}
	f.Fuzz(func(t *testing.T, input []byte, step uint8, guest bool) {
		whole := parseAll(input, len(input), guest)
		if pieces := parseAll(input, int(step)+1, guest); pieces != whole {
			t.Fatalf("whole: %s\nin pieces: %s", whole, pieces)
		}
		args, _, _ := new(Parser).Next(input, nil)
		var q Queue
		q.Add(args)
		queued := slices.Collect(q.All())
		same := len(queued) == 1 && slices.EqualFunc(queued[0], args, bytes.Equal)
		q.Reset()
		if !same || q.Len() != 0 {
			t.Fatalf("%q changed in a queue", args)
		}
		if short, size := AppendShort(nil, input); size > 0 && (!slices.EqualFunc(short, args, bytes.Equal) || size != len(AppendCommand(nil, args...))) {
			t.Fatalf("AppendShort read %q in %d bytes, and the Parser %q", short, size, args)
		}
	})
}

func FuzzNumbers(f *testing.F) {
	for _, text := range []string{"0", "-0", "+1", "01", "-", "", "-9223372036854775808", "9223372036854775808", "1e-320", "1e999", "nan", "1_0", " 1"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		want, err := strconv.ParseInt(text, 10, 64)
		canonical := err == nil && strconv.FormatInt(want, 10) == text
		if got, ok := ParseInt([]byte(text)); ok != canonical || ok && got != want {
			t.Errorf("ParseInt(%q) = %d, %v", text, got, ok)
		}
		if x, ok := ParseFloat([]byte(text)); ok {
			if back, ok := ParseFloat(appendFloat(nil, x)); !ok || back != x {
				t.Errorf("%v is written as %s", x, appendFloat(nil, x))
			}
		}
	})
}

func TestFloatsAreWrittenAsRedisWritesThem(t *testing.T) {
	for x, want := range map[float64]string{
		0: "0", -2.5: "-2.5", 0.0001: "0.0001", 1e-6: "0.000001", 1e-7: "1e-7", 0.00012345: "1.2345e-4", 1234567.875: "1234567.875",
		1e15: "1000000000000000", 1e21: "1e+21", -1.5e300: "-1.5e+300", math.Inf(-1): "-inf",
	} {
		if got := string(appendFloat(nil, x)); got != want {
			t.Errorf("%v: %s, want %s", x, got, want)
		}
	}
}

func BenchmarkParse(b *testing.B) {
	frame := redcon.AppendArray(nil, 1000)
	for range 1000 {
		frame = redcon.AppendBulkString(frame, "/page/0123456789")
	}
	args := make([][]byte, 1000)
	b.Run("guard", func(b *testing.B) {
		for b.Loop() {
			_, _, _ = new(Parser).Next(frame, args)
		}
	})
	b.Run("redcon", func(b *testing.B) {
		for b.Loop() {
			_, _, _, _, _ = redcon.ReadNextCommand(frame, args)
		}
	})
}
