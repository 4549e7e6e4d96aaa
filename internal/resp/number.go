package resp

import (
	"bytes"
	"math"
	"strconv"
)

// ParseInt reads an integer as strictly as Redis does: no plus sign, space or leading zero.
func ParseInt(b []byte) (n int64, ok bool) {
	digits := bytes.TrimPrefix(b, []byte("-"))
	if len(digits) == 0 || len(digits) > 19 || digits[0] == '0' && len(b) > 1 {
		return 0, false
	}
	var u uint64
	for _, c := range digits {
		if c-'0' > 9 {
			return 0, false
		}
		u = 10*u + uint64(c-'0')
	}
	if len(digits) < len(b) {
		return -int64(u), u <= 1<<63
	}
	return int64(u), u <= math.MaxInt64
}

// maxFloatText is far more than the longest number that a client prints.
const maxFloatText = 5 << 10

// ParseFloat reads a number, which may be "inf". It refuses NaN, and numbers too large for a float64.
func ParseFloat(b []byte) (x float64, ok bool) {
	if len(b) > maxFloatText || bytes.IndexByte(b, '_') >= 0 {
		return 0, false
	}
	x, err := strconv.ParseFloat(string(b), 64)
	return x, err == nil && !math.IsNaN(x)
}

// appendFloat writes x as Redis does: its shortest digits, with an exponent only
// when that saves a run of zeros.
func appendFloat(dst []byte, x float64) []byte {
	switch {
	case math.IsNaN(x):
		return append(dst, "nan"...)
	case math.IsInf(x, 1):
		return append(dst, "inf"...)
	case math.IsInf(x, -1):
		return append(dst, "-inf"...)
	case x == math.Trunc(x) && math.Abs(x) <= 1<<62:
		return strconv.AppendFloat(dst, x, 'f', 0, 64)
	case math.Abs(x) >= 1e-3 && math.Abs(x) < 1e4:
		return strconv.AppendFloat(dst, x, 'f', -1, 64)
	}
	start := len(dst)
	dst = strconv.AppendFloat(dst, x, 'e', -1, 64)
	e := start + bytes.IndexByte(dst[start:], 'e')
	exponent, _ := strconv.Atoi(string(dst[e+1:]))
	digits := max(len(bytes.TrimPrefix(dst[start:e], []byte("-")))-1, 1)
	if last := exponent - digits + 1; last > -7 && last < 8 {
		return strconv.AppendFloat(dst[:start], x, 'f', -1, 64)
	}
	return strconv.AppendInt(dst[:e+2], int64(max(exponent, -exponent)), 10)
}
