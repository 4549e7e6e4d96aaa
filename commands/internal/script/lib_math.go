package script

import (
	"fmt"
	"math"
	"math/bits"
	"math/rand/v2"
	"strings"

	lua "github.com/yuin/gopher-lua"
)

func mathFunctions() functions {
	return functions{
		"abs": unary(math.Abs), "ceil": unary(math.Ceil), "floor": unary(math.Floor), "sqrt": unary(math.Sqrt),
		"exp": unary(math.Exp), "log": unary(math.Log), "log10": unary(log10),
		"sin": unary(math.Sin), "cos": unary(math.Cos), "tan": unary(math.Tan),
		"asin": unary(math.Asin), "acos": unary(math.Acos), "atan": unary(math.Atan),
		"sinh": unary(math.Sinh), "cosh": unary(math.Cosh), "tanh": unary(math.Tanh),
		"deg":   unary(func(x float64) float64 { return x / (math.Pi / 180) }),
		"rad":   unary(func(x float64) float64 { return x * (math.Pi / 180) }),
		"atan2": binary(math.Atan2), "fmod": binary(math.Mod), "mod": binary(math.Mod), "pow": binary(math.Pow),
		"max": fold(math.Max), "min": fold(math.Min),
		"frexp": mathFrexp, "ldexp": mathLdexp, "modf": mathModf, "random": mathRandom, "randomseed": mathRandomSeed,
	}
}

// stringArithmetic lets strings stand for numbers. The interpreter's own way would read "010" as 8.
func stringArithmetic() functions {
	return functions{
		"__add": arithmetic(func(x, y float64) float64 { return x + y }),
		"__sub": arithmetic(func(x, y float64) float64 { return x - y }),
		"__mul": arithmetic(func(x, y float64) float64 { return x * y }),
		"__div": arithmetic(func(x, y float64) float64 { return x / y }),
		"__mod": arithmetic(func(x, y float64) float64 { return x - float64(math.Floor(x/y)*y) }),
		"__pow": arithmetic(math.Pow),
		"__unm": unary(func(x float64) float64 { return -x }),
	}
}

func arithmetic(f func(x, y float64) float64) function {
	return func(m *Machine) int {
		var operands [2]float64
		for i := range operands {
			v := m.vm.Get(i + 1)
			x, ok := asNumber(v)
			if !ok {
				m.raise("attempt to perform arithmetic on a %s value", v.Type())
			}
			operands[i] = x
		}
		return m.results(lua.LNumber(f(operands[0], operands[1])))
	}
}

func unary(f func(float64) float64) function {
	return func(m *Machine) int { return m.results(lua.LNumber(f(m.numberAt(1)))) }
}

func binary(f func(x, y float64) float64) function {
	return func(m *Machine) int { return m.results(lua.LNumber(f(m.numberAt(1), m.numberAt(2)))) }
}

func fold(f func(x, y float64) float64) function {
	return func(m *Machine) int {
		x := m.numberAt(1)
		for n := 2; n <= m.vm.GetTop(); n++ {
			m.checkAlarm() // each argument may be a long string
			x = f(x, m.numberAt(n))
		}
		return m.results(lua.LNumber(x))
	}
}

// log10 is exact for powers of ten, as C's is and Go's is not.
func log10(x float64) float64 {
	y := math.Log10(x)
	if whole := math.Round(y); math.Abs(whole) < 300 && math.Pow10(int(whole)) == x {
		return whole
	}
	return y
}

func mathFrexp(m *Machine) int {
	fraction, exponent := math.Frexp(m.numberAt(1))
	return m.results(lua.LNumber(fraction), lua.LNumber(exponent))
}

func mathLdexp(m *Machine) int { return m.results(lua.LNumber(math.Ldexp(m.numberAt(1), m.intAt(2)))) }

func mathModf(m *Machine) int {
	whole, fraction := math.Modf(m.numberAt(1))
	return m.results(lua.LNumber(whole), lua.LNumber(fraction))
}

func mathRandom(m *Machine) int {
	x := rand.Float64()
	if m.random != nil {
		x = m.random.Float64()
	}
	count := m.vm.GetTop()
	if count == 0 {
		return m.results(lua.LNumber(x))
	}
	low, high := 1, m.intAt(count)
	if count > 1 {
		low = m.intAt(1)
	}
	if low > high {
		m.badArgument(count, "interval is empty")
	}
	return m.results(lua.LNumber(math.Floor(x*float64(high-low+1)) + float64(low)))
}

func mathRandomSeed(m *Machine) int {
	m.random = rand.New(rand.NewPCG(math.Float64bits(m.numberAt(1)), 0))
	return 0
}

// bitFunctions are LuaBitOp's, which work on 32 bits and give signed results.
func bitFunctions() functions {
	return functions{
		"tobit":   unaryBits(func(x uint32) uint32 { return x }),
		"bnot":    unaryBits(func(x uint32) uint32 { return ^x }),
		"bswap":   unaryBits(bits.ReverseBytes32),
		"band":    foldBits(func(x, y uint32) uint32 { return x & y }),
		"bor":     foldBits(func(x, y uint32) uint32 { return x | y }),
		"bxor":    foldBits(func(x, y uint32) uint32 { return x ^ y }),
		"lshift":  shiftBits(func(x uint32, n int) uint32 { return x << n }),
		"rshift":  shiftBits(func(x uint32, n int) uint32 { return x >> n }),
		"arshift": shiftBits(func(x uint32, n int) uint32 { return uint32(int32(x) >> n) }),
		"rol":     shiftBits(bits.RotateLeft32),
		"ror":     shiftBits(func(x uint32, n int) uint32 { return bits.RotateLeft32(x, -n) }),
		"tohex":   bitToHex,
	}
}

// bitsAt returns an argument's lowest bits. The sum rounds it, and moves them to the end of the mantissa.
func (m *Machine) bitsAt(n int) uint32 {
	return uint32(math.Float64bits(m.numberAt(n) + (1<<52 + 1<<51)))
}

func unaryBits(f func(uint32) uint32) function {
	return func(m *Machine) int { return m.results(lua.LNumber(int32(f(m.bitsAt(1))))) }
}

func shiftBits(f func(x uint32, n int) uint32) function {
	return func(m *Machine) int { return m.results(lua.LNumber(int32(f(m.bitsAt(1), int(m.bitsAt(2)%32))))) }
}

func foldBits(f func(x, y uint32) uint32) function {
	return func(m *Machine) int {
		x := m.bitsAt(1)
		for n := 2; n <= m.vm.GetTop(); n++ {
			m.checkAlarm()
			x = f(x, m.bitsAt(n))
		}
		return m.results(lua.LNumber(int32(x)))
	}
}

func bitToHex(m *Machine) int {
	text := fmt.Sprintf("%08x", m.bitsAt(1))
	digits := m.intOr(2, 8)
	if digits < 0 {
		text = strings.ToUpper(text)
		digits = -digits
	}
	return m.results(m.newString(text[8-min(digits, 8):]))
}
