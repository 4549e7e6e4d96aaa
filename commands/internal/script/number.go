package script

import (
	"bytes"
	"errors"
	"math"
	"strconv"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

// A number's text may become an item, so it must be Redis's to the byte.

// maxNumberText is the longest result of numberText.
const maxNumberText = len("-1.2345678901234e-308")

// numberText writes a number as Lua 5.1 does, which is C's %.14g.
func numberText(x float64) string {
	if text, ok := nonFiniteText(x); ok {
		return text
	}
	if x >= 1 && x < 1e14 && x == math.Trunc(x) {
		return strconv.FormatInt(int64(x), 10)
	}
	return strconv.FormatFloat(x, 'g', 14, 64)
}

func nonFiniteText(x float64) (text string, ok bool) {
	switch {
	case math.IsNaN(x):
		text = "-nan"
	case math.IsInf(x, 0):
		text = "-inf"
	default:
		return "", false
	}
	if math.Signbit(x) {
		return text, true
	}
	return text[1:], true
}

// appendArgument writes a number as Redis gives it to a command: in the fewest
// digits that tell it from any other, and with an exponent only if that saves many zeros.
func appendArgument(dst []byte, x float64) []byte {
	if text, ok := nonFiniteText(x); ok {
		return append(dst, text...)
	}
	if x == math.Trunc(x) && math.Abs(x) <= 1<<62 {
		return strconv.AppendInt(dst, int64(x), 10)
	}
	var scratch [32]byte
	mantissa, exponentText, _ := bytes.Cut(strconv.AppendFloat(scratch[:0], x, 'e', -1, 64), []byte("e"))
	exponent, _ := strconv.Atoi(string(exponentText))
	_, fraction, _ := bytes.Cut(mantissa, []byte("."))
	lastPlace := exponent - len(fraction) // the power of ten of the last digit
	if lastPlace > -7 && lastPlace < 8 || exponent > -4 && exponent < 4 {
		return strconv.AppendFloat(dst, x, 'f', -1, 64)
	}
	dst = append(append(dst, mantissa...), 'e')
	if exponent > 0 {
		dst = append(dst, '+')
	}
	return strconv.AppendInt(dst, int64(exponent), 10)
}

const spaces = " \t\n\v\f\r"

// parseNumber reads a number as C's strtod does. Unlike Go's, it has no octal and no underscores.
func parseNumber(text string) (float64, bool) {
	text = strings.Trim(text, spaces)
	if strings.Contains(text, "_") {
		return 0, false
	}
	if strings.ContainsAny(text, "xX") && !strings.ContainsAny(text, "pP") {
		text += "p0"
	}
	x, err := strconv.ParseFloat(text, 64)
	return x, err == nil || errors.Is(err, strconv.ErrRange)
}

// truncate converts as C does on amd64, whatever the processor.
func truncate(x float64) int64 {
	if x >= -(1<<63) && x < 1<<63 {
		return int64(x)
	}
	return math.MinInt64
}

// asString returns a string, or a number's text.
func asString(v lua.LValue) (string, bool) {
	switch v := v.(type) {
	case lua.LString:
		return string(v), true
	case lua.LNumber:
		return numberText(float64(v)), true
	}
	return "", false
}

// asNumber returns a number, or the one that a string spells.
func asNumber(v lua.LValue) (float64, bool) {
	switch v := v.(type) {
	case lua.LNumber:
		return float64(v), true
	case lua.LString:
		return parseNumber(string(v))
	}
	return 0, false
}

// stringField returns v[name], if v is a table and that is a string.
func stringField(v lua.LValue, name string) (string, bool) {
	t, ok := v.(*lua.LTable)
	if !ok {
		return "", false
	}
	s, ok := t.RawGetString(name).(lua.LString)
	return string(s), ok
}
